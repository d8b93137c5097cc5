"""One caller's connection to the light listener.

* A handler that answers at once does so within `data_received`. It needs no task, and neither does one that defers.
* While a caller has many unread responses, its further calls do not start. A streaming handler waits until its last
  message has been sent.
* All work uses credit from one throttle. When the credit is used up, input is not read.
"""

from __future__ import annotations

import asyncio
import math
from collections import deque
from collections.abc import AsyncIterator
from functools import partial
from typing import Any, cast

from warmside.errors import Overloaded
from warmside.wire.clock import now
from warmside.wire.limits import MAX_BYTES_IN_FLIGHT, MAX_CONNECTIONS, MIB
from warmside.wire.status import NOT_APPLIED, Code, RpcError
from warmside.wire.transport.deadlines import Deadlines
from warmside.wire.transport.http2 import Call, ProtocolError
from warmside_common.admission import Throttle
from warmside_common.rpc.deferred import Deferred
from warmside_common.rpc.http2_server import ServerConnection, timeout_seconds
from warmside_common.rpc.router import Route, Router, encoded, status_of
from warmside_common.tasks import Tasks

_MAX_OWED_BYTES = 8 * MIB
_MAX_UNSENT_STREAM_BYTES = 64 * 1024
_AUDIT_EVERY_BYTES = 16 * MIB
_WAITING_CALL_COST = 8
_INPUT_BYTES_PER_CREDIT, _MESSAGE_BYTES_PER_CREDIT = 1024, 8192


class _Call(Call):
    __slots__ = ("deadline", "is_begun", "is_finished", "is_watched", "owed_bytes", "route", "waiters", "work")

    def __init__(self) -> None:
        Call.__init__(self)
        self.route: Route | None = None
        self.deadline = math.inf
        self.is_watched = False
        """A call's deadline gets a timer only once the call has to wait for something."""
        self.is_begun = self.is_finished = False
        self.owed_bytes = 0
        self.work: Deferred[Any] | None = None
        self.waiters: list[asyncio.Future[None]] = []

    async def wait(self) -> None:
        self.waiters.append(woken := asyncio.get_running_loop().create_future())
        await woken

    def wake(self) -> None:
        while self.waiters:
            if not (waiter := self.waiters.pop()).done():
                waiter.set_result(None)


class Shared:
    """The state that all connections of one listener share."""

    def __init__(self, router: Router) -> None:
        self.routes = {path.encode(): route for path, route in router.routes.items()}
        self.connections: set[CallerConnection] = set()
        self.tasks = Tasks()
        self.throttle = Throttle()
        self.deadlines: Deadlines[tuple[CallerConnection, _Call]] = Deadlines(_expire)
        self.calls_at_work = self.unaudited_bytes = 0

    def audit(self) -> None:
        """Keep the buffered requests within their budget, by ending calls of the connection that buffers the most."""
        self.unaudited_bytes = 0
        buffered = {connection: connection.buffered_bytes for connection in self.connections}
        if (excess := sum(buffered.values()) - MAX_BYTES_IN_FLIGHT) > 0:
            max(buffered, key=buffered.__getitem__).shed(excess)


def _expire(place: tuple[CallerConnection, _Call]) -> None:
    connection, call = place
    connection.abort(call, RpcError(Code.DEADLINE_EXCEEDED, "the deadline has passed"))


class CallerConnection(asyncio.Protocol):
    def __init__(self, shared: Shared) -> None:
        self._shared = shared
        self._throttle = shared.throttle
        self._loop = asyncio.get_running_loop()
        self._http2 = ServerConnection(_Call)
        self._unread: list[bytes] = []
        self._backlog: deque[_Call] = deque()
        self._writers: set[_Call] = set()
        self._owed_bytes = 0
        self._may_write = True
        self._is_flush_due = self._is_deferred = self._is_closed = False

    @property
    def buffered_bytes(self) -> int:
        return sum(map(_buffered_bytes, self._http2.calls.values()))

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._shared.connections.add(self)
        if len(self._shared.connections) > MAX_CONNECTIONS:
            self.close()
        self._flush()

    def data_received(self, data: bytes) -> None:
        if self._throttle.credit <= 0 or self._is_deferred:
            self._unread.append(data)
            self._defer()
            return
        self._receive(data)
        self._begin_backlog()
        self._flush()

    def connection_lost(self, error: Exception | None) -> None:
        self._is_closed = True
        self._shared.connections.discard(self)
        for call in self._http2.calls.values():
            self._finish(call)
        self._http2.calls.clear()

    def pause_writing(self) -> None:
        self._may_write = False

    def resume_writing(self) -> None:
        self._may_write = True
        self._flush_soon()

    def go_away(self) -> None:
        self._http2.go_away()
        self._flush()

    def close(self) -> None:
        self._flush()
        self._transport.abort()
        self.connection_lost(None)

    def abort(self, call: _Call, status: RpcError) -> None:
        """End a call that its handler has not ended."""
        if self._http2.unsent_bytes(call):  # The status would wait behind data that the caller is not reading.
            self._http2.reset(call)
        else:
            self._http2.finish(call, status)
        self._finish(call)
        self._flush_soon()

    def shed(self, excess: int) -> None:
        refusal = status_of(Overloaded(f"at most {MAX_BYTES_IN_FLIGHT:,} bytes of requests can wait to be read"))
        for call in sorted(self._http2.calls.values(), key=_buffered_bytes, reverse=True):
            if excess <= 0 or not _buffered_bytes(call):
                return
            excess -= _buffered_bytes(call)
            self.abort(call, RpcError(refusal.code, refusal.details) if call.is_begun else refusal)

    def _receive(self, data: bytes) -> None:
        try:
            self._http2.receive(data)
        except ProtocolError:
            return
        changed = self._http2.changes()
        for call in changed:
            self._advance(call)
        self._throttle.credit -= 1 + len(changed) + len(data) // _INPUT_BYTES_PER_CREDIT
        self._shared.unaudited_bytes += len(data)
        if self._shared.unaudited_bytes > _AUDIT_EVERY_BYTES:
            self._shared.audit()

    def _advance(self, call: _Call) -> None:
        if call.is_closed:
            self._owed_bytes -= call.owed_bytes
            if not call.is_finished:
                self._finish(call)
            return
        if call.is_finished or not (route := call.route or self._route(call)):
            return
        if call.error:
            self.abort(call, call.error if call.is_begun else _not_applied(call.error.code, call.error.details))
        elif call.is_begun:
            call.wake()
        elif route.takes_stream or (call.has_ended and len(call.messages) == 1):
            call.is_begun = True
            self._backlog.append(call)
        elif call.has_ended or len(call.messages) > 1:
            self.abort(call, _not_applied(Code.UNIMPLEMENTED, "this method takes exactly one request"))
        else:
            self._watch_deadline(call)

    def _route(self, call: _Call) -> Route | None:
        fields = dict(call.headers)
        if not fields.get(b"content-type", b"").startswith(b"application/grpc"):
            self._http2.refuse_content(call)
            call.is_finished = True
            return None
        call.route = self._shared.routes.get(path := fields.get(b":path", b""))
        try:
            if call.route is None:
                raise RpcError(Code.UNIMPLEMENTED, f"there is no method {path[:200].decode(errors='replace')}")
            call.deadline = now() + timeout_seconds(fields.get(b"grpc-timeout"))
        except RpcError as error:
            self.abort(call, _not_applied(error.code, error.details))
            return None
        return call.route

    def _watch_deadline(self, call: _Call) -> None:
        if not (call.is_watched or call.is_finished):
            call.is_watched = True
            self._shared.deadlines.add((self, call), call.deadline)

    def _begin_backlog(self) -> None:
        backlog, throttle = self._backlog, self._throttle
        while backlog and self._owed_bytes < _MAX_OWED_BYTES:
            if not (call := backlog.popleft()).is_finished:
                self._begin(call)
            if throttle.credit <= 0 and backlog:
                self._defer()
                break
        if not backlog:
            return
        for call in reversed(backlog):
            if call.is_watched:
                break
            self._watch_deadline(call)
        if len(backlog) > 2 * len(self._http2.calls):  # A caller that does not read may keep cancelling calls.
            self._backlog = deque(call for call in backlog if not call.is_finished)

    def _begin(self, call: _Call) -> None:
        route = call.route
        assert route
        outcome: Any
        try:
            request = self._requests(call, route) if route.takes_stream else self._take(call, route)
            if route.gives_stream:
                outcome = route.stream(request, call.deadline, partial(self._write, call))
            else:
                outcome = route.begin(request, call.deadline)
        except Exception as error:
            self.abort(call, status_of(error))
            return
        call.work = outcome if type(outcome) is Deferred else Deferred.of(outcome, self._shared.tasks)
        self._shared.calls_at_work += 1
        call.work.deliver_to(partial(self._conclude, call, route))
        if call.work:
            self._watch_deadline(call)
            self._throttle.credit -= _WAITING_CALL_COST

    def _conclude(self, call: _Call, route: Route, outcome: Any) -> None:
        call.work = None
        self._shared.calls_at_work -= 1
        if not route.gives_stream:
            route.bound.give_back()
        if call.is_finished:
            return
        if isinstance(outcome, Exception):
            self._end(call, status_of(outcome, call.deadline))
        elif route.gives_stream:
            self._end(call, None)
        else:
            self._answer(call, encoded(outcome))
        if call.is_watched:  # Otherwise it has been answered at once, and its connection is about to be flushed.
            self._flush_soon()

    def _take(self, call: _Call, route: Route) -> Any:
        message = self._http2.take(call)
        request = route.parse(message)
        self._throttle.credit -= len(message) // _INPUT_BYTES_PER_CREDIT + route.weight_of_batch(request)
        return request

    async def _requests(self, call: _Call, route: Route) -> AsyncIterator[Any]:
        while call.messages or not call.has_ended:
            if not call.messages:
                await call.wait()
            elif self._throttle.credit <= 0:
                await self._throttle.turn()
                self._throttle.credit = max(self._throttle.credit, 1)
            else:
                if call.is_paused:
                    self._loop.call_soon(self._flush)
                self._throttle.credit -= 1
                yield self._take(call, route)
        if call.is_finished:  # The requests were cut off, which must not look like a normal end.
            raise asyncio.CancelledError

    async def _write(self, call: _Call, message: bytes) -> None:
        if call.is_finished:
            raise asyncio.CancelledError
        self._http2.send(call, message)
        self._flush_soon()
        while self._http2.unsent_bytes(call) > _MAX_UNSENT_STREAM_BYTES:
            self._writers.add(call)
            await call.wait()
        self._throttle.credit -= 1 + len(message) // _MESSAGE_BYTES_PER_CREDIT
        if self._throttle.credit <= 0:
            await self._throttle.turn()

    def _answer(self, call: _Call, response: bytes) -> None:
        self._http2.answer(call, response)
        call.owed_bytes = len(response)
        self._owed_bytes += call.owed_bytes
        self._throttle.credit -= call.owed_bytes // _MESSAGE_BYTES_PER_CREDIT
        self._finish(call)

    def _end(self, call: _Call, status: RpcError | None) -> None:
        self._http2.finish(call, status)
        self._finish(call)

    def _finish(self, call: _Call) -> None:
        """Stop all work for the call."""
        call.is_finished = True
        if call.is_watched:
            self._shared.deadlines.discard((self, call))
        if call.work:
            call.work.cancel()
            self._writers.discard(call)

    def _defer(self) -> None:
        if not self._is_deferred:
            self._is_deferred = True
            self._transport.pause_reading()
            self._throttle.defer(self._take_turn)

    def _take_turn(self) -> None:
        self._is_deferred = False
        if self._is_closed:
            return
        self._begin_backlog()
        while self._unread and not self._is_deferred:
            self._receive(self._unread.pop(0))
            self._begin_backlog()
        if not self._is_deferred:
            self._transport.resume_reading()
        self._flush()

    def _flush_soon(self) -> None:
        """Flush now if no other call could share the write, and otherwise in the next loop iteration."""
        if len(self._http2.calls) <= 1:
            self._flush()
        elif not self._is_flush_due:
            self._is_flush_due = True
            self._loop.call_soon(self._flush)

    def _flush(self) -> None:
        self._is_flush_due = False
        if self._is_closed or self._transport.is_closing():
            return
        http2 = self._http2
        if self._may_write and (data := http2.data_to_send()):
            self._transport.write(data)
            for call in http2.changes():
                self._advance(call)
            while self._writers:
                self._writers.pop().wake()
            if self._backlog and self._owed_bytes < _MAX_OWED_BYTES:
                self._defer()
        if http2.is_over:
            self._is_closed = True
            self._transport.close()


def _buffered_bytes(call: _Call) -> int:
    return call.partial_bytes + call.unread_bytes


def _not_applied(code: Code, details: str) -> RpcError:
    return RpcError(code, details, [NOT_APPLIED])
