"""One caller's connection to the light listener.

* A handler that answers at once does so within `data_received`. It needs no task, and neither does one that defers.
* While a caller has many unread responses, its further calls do not start. A streaming handler waits until its last
  message has been sent.
* A large request arrives only when it has room, and keeps that until its handler ends. A large response keeps its room
  until it is sent. A caller that stalls with room that others wait for loses its call.
* All work uses credit from one throttle. When the credit is used up, input is not read.
"""

from __future__ import annotations

import asyncio
import math
from collections import deque
from collections.abc import AsyncIterator
from functools import partial
from typing import Any, cast

from warmside.errors import Overloaded, Unavailable
from warmside.wire.clock import now
from warmside.wire.limits import MAX_BYTES_IN_FLIGHT, MAX_CONNECTIONS, MIB
from warmside.wire.status import NOT_APPLIED, Code, RpcError, Starting
from warmside.wire.transport.deadlines import Deadlines
from warmside.wire.transport.framing import Message, size_of
from warmside.wire.transport.http2 import ProtocolError
from warmside_common.admission import Throttle
from warmside_common.room import SMALL_BYTES, Share, Turn
from warmside_common.rpc.deferred import Deferred
from warmside_common.rpc.http2_server import IncomingCall, ServerConnection, timeout_seconds
from warmside_common.rpc.router import Route, Router, encoded, status_of
from warmside_common.tasks import Tasks

_MAX_OWED_BYTES = 8 * MIB
_MAX_UNSENT_STREAM_BYTES = 64 * 1024
_WRITE_BYTES = MIB
_AUDIT_EVERY_BYTES = 16 * MIB
STALL_CHECK_SECONDS = 0.5
_STALLED_CHECKS, _MIN_PROGRESS_BYTES = 4, 256 * 1024
"""Checks are counted, and not seconds, so that a pause of this process is not held against a caller."""
_WAITING_CALL_COST = 8
_INPUT_BYTES_PER_CREDIT, _MESSAGE_BYTES_PER_CREDIT = 1024, 8192


class _Call(IncomingCall):
    __slots__ = (
        "asking",
        "deadline",
        "handled_bytes",
        "is_begun",
        "is_finished",
        "is_watched",
        "owed_bytes",
        "route",
        "share",
        "stall",
        "turn",
        "waiters",
        "work",
    )
    turn: Turn
    """It is there once the call has a route."""

    def __init__(self) -> None:
        IncomingCall.__init__(self)
        self.route: Route | None = None
        self.deadline = math.inf
        self.is_watched = False
        """A call's deadline gets a timer only once the call has to wait for something."""
        self.is_begun = self.is_finished = False
        self.owed_bytes = self.handled_bytes = 0
        self.share: Share | None = None
        """The room of its request, or of a pipeline's next one."""
        self.asking: asyncio.Task[None] | None = None
        """It waits for that room."""
        self.stall = 0, 0
        """The bytes that it had moved at its last progress, and the checks since then."""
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
        self.router = router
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

    def end_stalled_calls(self) -> None:
        if self.router.requests.waiting or self.router.responses.waiting:
            for connection in list(self.connections):
                connection.end_stalled_calls()


def _expire(place: tuple[CallerConnection, _Call]) -> None:
    connection, call = place
    connection.abort(call, RpcError(Code.DEADLINE_EXCEEDED, "the deadline has passed"))


class CallerConnection(asyncio.Protocol):
    def __init__(self, shared: Shared) -> None:
        self._shared = shared
        self._router = shared.router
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
            self._close_turn(call)
        self._http2.calls.clear()

    def pause_writing(self) -> None:
        self._may_write = False

    def resume_writing(self) -> None:
        self._may_write = True
        self._flush_soon()

    def go_away(self) -> None:
        for call in list(self._http2.calls.values()):
            if not (call.is_begun or call.is_finished):
                self.abort(call, status_of(Starting("the sidecar is stopping")))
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
        self._close_turn(call)
        self._flush_soon()

    def end_stalled_calls(self) -> None:
        """The calls that wait for room on this connection go too, because each would stall in its turn."""
        calls = [call for call in self._http2.calls.values() if call.route]
        if stalled := {call for call in calls if self._has_stalled(call)}:
            refusal = status_of(Unavailable("the caller has stalled in a large message, while others waited"))
            for call in calls:
                if call in stalled or call.asking or call.turn.waits:
                    self.abort(call, RpcError(refusal.code, refusal.details) if call.is_begun else refusal)

    def shed(self, excess: int) -> None:
        refusal = status_of(Overloaded(f"at most {MAX_BYTES_IN_FLIGHT:,} bytes of requests can wait to be read"))
        for call in sorted(self._http2.calls.values(), key=_buffered_bytes, reverse=True):
            if excess <= 0 or not _buffered_bytes(call):
                return
            excess -= _buffered_bytes(call)
            self.abort(call, RpcError(refusal.code, refusal.details) if call.is_begun else refusal)

    def _has_stalled(self, call: _Call) -> bool:
        is_receiving = call.share is not None and call.share.is_wanted and not (call.messages or call.has_ended)
        unsent = self._http2.unsent_bytes(call) if call.turn.is_in_the_way else 0
        moved, (before, checks) = call.handled_bytes + _buffered_bytes(call) - unsent, call.stall
        is_stuck = (is_receiving or unsent) and abs(moved - before) < _MIN_PROGRESS_BYTES
        call.stall = (before, checks + 1) if is_stuck else (moved, 0)
        return call.stall[1] >= _STALLED_CHECKS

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
            self._close_turn(call)
            return
        if call.is_finished or not (route := call.route or self._route(call)):
            return
        if call.error:
            self.abort(call, call.error if call.is_begun else _not_applied(call.error.code, call.error.details))
        elif call.is_begun:
            call.wake()
        elif not (route.takes_stream or self._has_room(call)):
            self._watch_deadline(call)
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
        route = self._shared.routes.get(path := fields.get(b":path", b""))
        try:
            if route is None:
                raise RpcError(Code.UNIMPLEMENTED, f"there is no method {path[:200].decode(errors='replace')}")
            call.deadline = now() + timeout_seconds(fields.get(b"grpc-timeout"))
        except RpcError as error:
            self.abort(call, _not_applied(error.code, error.details))
            return None
        call.route, call.turn = route, self._router.open_turn(route, call.deadline)
        if route.takes_stream and not route.is_pipeline:
            self._http2.let_in(call)
        return route

    def _has_room(self, call: _Call) -> bool:
        """For its next request. If not, it is advanced when it has."""
        if call.share or (size := call.next_bytes) <= SMALL_BYTES:
            return True
        if not call.asking:
            if share := self._router.requests.take_now(size):
                self._let_in(call, share)
                return True
            call.asking = self._shared.tasks.start(self._ask_for_room(call, size))
        return False

    async def _ask_for_room(self, call: _Call, size: int) -> None:
        try:
            share = await self._router.requests.take(size, call.deadline)
        except Overloaded as error:
            call.asking, refusal = None, status_of(error)
            self.abort(call, RpcError(refusal.code, refusal.details) if call.is_begun else refusal)
            return
        call.asking = None
        self._let_in(call, share)
        self._advance(call)
        self._defer()

    def _let_in(self, call: _Call, share: Share) -> None:
        call.share = share
        if not call.messages:
            self._http2.let_in(call)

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
                outcome = route.stream(request, call.turn, partial(self._write, call))
            else:
                outcome = route.begin(request, call.deadline, call.turn)
        except Exception as error:
            self.abort(call, status_of(error))
            return
        if route.gives_stream:
            self._release_request(call)
        call.work = outcome if type(outcome) is Deferred else Deferred.of(outcome, self._shared.tasks)
        self._shared.calls_at_work += 1
        call.work.deliver_to(partial(self._conclude, call, route))
        if call.work:
            self._watch_deadline(call)
            self._throttle.credit -= _WAITING_CALL_COST

    def _conclude(self, call: _Call, route: Route, outcome: Any) -> None:
        call.work = None
        self._shared.calls_at_work -= 1
        if call.share:
            self._release_request(call)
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
        call.handled_bytes += len(message)
        if (
            len(message) > SMALL_BYTES
            and not route.takes_stream
            and len(message) > (call.share.size if call.share else 0)
        ):
            self._release_request(call)  # It was compressed, so its size was not known.
            call.share = self._router.requests.charge(len(message))
        request = route.parse(message)
        self._throttle.credit -= len(message) // _INPUT_BYTES_PER_CREDIT + route.weight_of_batch(request)
        return request

    async def _requests(self, call: _Call, route: Route) -> AsyncIterator[Any]:
        turn = call.turn
        while call.messages or not call.has_ended:
            has_room = not route.is_pipeline or self._has_room(call)
            if not (has_room and call.messages):
                if call.share:
                    self._flush_soon()
                await call.wait()
            elif self._throttle.credit <= 0:
                await self._throttle.turn()
                self._throttle.credit = max(self._throttle.credit, 1)
            else:
                if call.is_paused:
                    self._loop.call_soon(self._flush)
                self._throttle.credit -= 1
                if call.share:
                    turn.request, call.share, call.is_let_in = turn.hold(call.share), None, False
                yield self._take(call, route)
                if turn.request:
                    turn.request.release()
                    turn.request = None
        if call.is_finished:  # The requests were cut off, which must not look like a normal end.
            raise asyncio.CancelledError

    async def _write(self, call: _Call, message: Message) -> None:
        if call.is_finished:
            raise asyncio.CancelledError
        self._http2.send(call, message)
        call.handled_bytes += (size := size_of(message))
        self._flush_soon()
        # A large message stays in memory whole until its last byte is sent.
        most_unsent = 0 if size > SMALL_BYTES and call.turn.is_holding else _MAX_UNSENT_STREAM_BYTES
        while self._http2.unsent_bytes(call) > most_unsent:
            self._writers.add(call)
            await call.wait()
        self._throttle.credit -= 1 + size // _MESSAGE_BYTES_PER_CREDIT
        if self._throttle.credit <= 0:
            await self._throttle.turn()

    def _answer(self, call: _Call, response: Message) -> None:
        self._http2.answer(call, response)
        size = size_of(response)
        if not call.turn.response:  # One that has waited for its room does not hold up the connection's other calls.
            call.owed_bytes = size
            self._owed_bytes += size
        if size > SMALL_BYTES:
            call.turn.charge(size)
        self._throttle.credit -= size // _MESSAGE_BYTES_PER_CREDIT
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
        elif call.share:
            self._release_request(call)
        if call.asking:
            call.asking.cancel()
            call.asking = None

    def _release_request(self, call: _Call) -> None:
        if call.share:
            call.share.release()
            call.share = None

    def _close_turn(self, call: _Call) -> None:
        if call.route:
            self._router.close_turn(call.turn)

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
        while self._may_write and (data := http2.data_to_send(_WRITE_BYTES)):
            self._transport.write(data)
            for call in http2.changes():
                self._advance(call)
            while self._writers:
                self._writers.pop().wake()
            if self._backlog and self._owed_bytes < _MAX_OWED_BYTES:
                self._defer()
            if self._transport.is_closing():
                return
        if http2.is_over:
            self._is_closed = True
            self._transport.close()


def _buffered_bytes(call: _Call) -> int:
    return call.partial_bytes + call.unread_bytes


def _not_applied(code: Code, details: str) -> RpcError:
    return RpcError(code, details, [NOT_APPLIED])
