"""The light channel on asyncio. All calls of one event loop share one connection."""

from __future__ import annotations

import asyncio
import math
from collections.abc import AsyncGenerator, Callable
from contextlib import suppress
from typing import Generic

from warmside.wire.clock import now
from warmside.wire.method import Duplex, Request, Response, Streaming, Unary
from warmside.wire.status import RpcError
from warmside.wire.transport import forks
from warmside.wire.transport.endpoint import RECONNECT_SECONDS, Endpoint, cancelled, timed_out
from warmside.wire.transport.http2 import decode, only_response
from warmside.wire.transport.protocol import AsyncCall, AsyncioConnection, dial

_inherited: list[object] = []
"""The parent's connections, in a forked child. Closing them would change the selector that the parent uses."""


class _LoopState:
    """A channel's connections in one event loop."""

    def __init__(self) -> None:
        self.current: AsyncioConnection | None = None
        self.connections: set[AsyncioConnection] = set()
        """The current connection, and those that got GOAWAY but still have calls."""
        self.dialling: asyncio.Task[AsyncioConnection | RpcError] | None = None
        self.dialling_until = 0.0
        self.closer = _close_with_loop(self.connections)


async def _close_with_loop(connections: set[AsyncioConnection]) -> AsyncGenerator[None, None]:
    """An event loop closes its generators before it ends. A task would be reported if its loop did not cancel it."""
    try:
        yield
    finally:
        for connection in list(connections):
            connection.close()


class Channel:
    """Works in any number of event loops. Methods raise RpcError, and take deadlines on the clock of `now`."""

    def __init__(self, endpoint: Endpoint, *, has_heartbeats: bool = False) -> None:
        """With `has_heartbeats`, its owner notices a silent server, so the channel does not ping."""
        self._endpoint = endpoint
        self._pings = bool(endpoint.server) and not has_heartbeats
        self._loops: dict[asyncio.AbstractEventLoop, _LoopState] = {}
        forks.watch(self)

    def after_fork(self) -> None:
        for state in self._loops.values():
            for connection in state.connections:
                connection.leave_to_parent()
        _inherited.append(self._loops)
        self._loops = {}

    async def aclose(self) -> None:
        """End this event loop's calls. A later one connects again."""
        forks.notice_fork()
        if state := self._loops.pop(asyncio.get_running_loop(), None):
            if state.dialling:
                state.dialling.cancel()
            await state.closer.aclose()
            await asyncio.sleep(0)  # A transport closes its socket in the next turn.

    async def unary(self, method: Unary[Request, Response], request: Request, deadline: float) -> Response:
        message = method.encode(request)
        connection = self._ready()
        while True:
            is_new, call = connection is None, AsyncCall(method.path, message, deadline)
            connection = connection or await self.connect(deadline)
            try:
                await connection.begin(call)
            except BaseException:
                connection.cancel(call, cancelled())
                raise
            if is_new or not call.error or call.error.sent or connection.http2.takes_calls:
                return only_response(method, call)
            connection = None  # The connection had closed while it was idle.

    async def stream(
        self,
        method: Streaming[Request, Response] | Duplex[Request, Response],
        request: Request | None,
        *,
        connect_by: float,
        deadline: float = math.inf,
    ) -> Stream[Request, Response]:
        """A duplex call starts without a request."""
        call = AsyncCall(method.path, None if request is None else method.encode(request), deadline)
        connection = await self.connect(connect_by)
        connection.begin_now(call)
        return Stream(connection, call, method)

    async def connect(self, deadline: float) -> AsyncioConnection:
        """Make sure that there is a connection. Concurrent callers share one attempt."""
        while not (connection := self._ready()):
            state = await self._state()
            if state.dialling is None or state.dialling.done():
                state.dialling, state.dialling_until = asyncio.ensure_future(self._dial(state, deadline)), deadline
            attempt, until = state.dialling, state.dialling_until
            await asyncio.wait([attempt], timeout=None if until <= deadline else deadline - now())
            if not attempt.done():
                raise timed_out(sent=False)
            if attempt.cancelled():
                raise cancelled(sent=False)
            if isinstance(outcome := attempt.result(), AsyncioConnection):
                return outcome
            was_cut_short = now() >= until  # The attempt ended at another caller's deadline.
            if not was_cut_short or now() + RECONNECT_SECONDS >= deadline:
                raise RpcError(outcome.code, outcome.details, sent=False)
            await asyncio.sleep(RECONNECT_SECONDS)
        return connection

    def _ready(self) -> AsyncioConnection | None:
        forks.notice_fork()
        state = self._loops.get(asyncio.get_running_loop())
        return state.current if state and state.current and state.current.http2.takes_calls else None

    async def _state(self) -> _LoopState:
        loop = asyncio.get_running_loop()
        if (state := self._loops.get(loop)) is None:
            for ended in [each for each in list(self._loops) if each.is_closed()]:
                self._loops.pop(ended, None)
            state = self._loops[loop] = _LoopState()
            await anext(state.closer)
        return state

    async def _dial(self, state: _LoopState, deadline: float) -> AsyncioConnection | RpcError:
        """Returns the error and does not raise it, because all callers may have gone by then."""
        try:
            state.current = await dial(self._endpoint, deadline, state.connections)
        except RpcError as error:
            return error
        if self._pings:
            state.current.keep_alive()
        return state.current


class Stream(Generic[Request, Response]):
    """A streaming call. It ends with `cancel` or when it is garbage collected, but not with a cancelled `read`."""

    def __init__(
        self,
        connection: AsyncioConnection,
        call: AsyncCall,
        method: Streaming[Request, Response] | Duplex[Request, Response],
    ) -> None:
        self._connection = connection
        self._call = call
        self._method = method

    def __del__(self) -> None:
        if hasattr(self, "_call") and not self._call.has_ended:  # An interrupt can end the constructor early.
            self._cancel_soon()

    async def read(self, timeout: float = math.inf) -> Response | None:
        """The next response, or None after the last. A timeout ends the call."""
        call, deadline = self._call, now() + timeout
        while not (call.messages or call.has_ended):
            await self._connection.wait(call, deadline)
        if call.messages:
            return decode(self._method, self._connection.take(call))
        if call.error:
            raise call.error
        return None

    async def deliver(self, receive: Callable[[Response], object]) -> None:
        """Until the call ends, pass each response to the receiver from the callback that reads it."""
        call, method = self._call, self._method
        call.receiver = lambda message: receive(decode(method, message))
        try:
            self._connection.notify(call)
            while not call.has_ended:
                await self._connection.wait(call, math.inf)
        finally:
            call.receiver = None
        if error := call.failure or call.error:
            raise error

    async def send(self, request: Request, timeout: float = math.inf) -> None:
        """Returns once the other end has room for it. If the call has ended, `read` tells why."""
        self.send_nowait(request)
        call, deadline = self._call, now() + timeout
        while not call.has_ended and self._connection.is_backed_up(call):
            await self._connection.wait(call, deadline)

    def send_nowait(self, request: Request) -> None:
        """Send without back pressure. The caller must bound its messages in flight."""
        if self._call.is_sending:
            self._connection.http2.send(self._call, self._method.encode(request))
            self._connection.flush()

    def end_requests(self) -> None:
        if self._call.is_sending:
            self._connection.http2.end_requests(self._call)
            self._connection.flush()

    def cancel(self) -> None:
        """End the call. It is safe from any thread."""
        forks.notice_fork()
        with suppress(RuntimeError):
            if asyncio.get_running_loop() is self._connection.loop:
                self._connection.cancel(self._call, cancelled())
                return
        self._cancel_soon()

    def _cancel_soon(self) -> None:
        if not self._connection.is_closed:
            with suppress(RuntimeError):  # Its loop has ended.
                self._connection.loop.call_soon_threadsafe(self._connection.cancel, self._call, cancelled())
