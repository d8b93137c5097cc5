"""One HTTP/2 connection of a client, on asyncio."""

from __future__ import annotations

import asyncio
import math
import os
import socket
from collections.abc import Callable
from contextlib import suppress
from typing import cast

from warmside.wire.clock import now
from warmside.wire.limits import MIB
from warmside.wire.status import RpcError
from warmside.wire.transport.deadlines import Deadlines
from warmside.wire.transport.endpoint import (
    Attempts,
    Endpoint,
    Target,
    cancelled,
    connection_lost,
    timed_out,
    unreachable,
)
from warmside.wire.transport.http2 import Call, ClientConnection, ProtocolError
from warmside.wire.transport.keepalive import PING_SECONDS, Keepalive


class AsyncCall(Call):
    __slots__ = ("deadline", "failure", "is_unary", "message", "path", "receiver", "waiters")

    def __init__(self, path: str, message: bytes | None, deadline: float) -> None:
        Call.__init__(self)
        self.path = path
        self.message = message
        self.deadline = deadline
        self.is_unary = False
        self.waiters: list[asyncio.Future[None]] = []
        self.receiver: Callable[[bytes], object] | None = None
        self.failure: Exception | None = None
        """The exception that the receiver raised."""


class AsyncioConnection(asyncio.Protocol):
    def __init__(self, endpoint: Endpoint, raw: socket.socket, fellows: set[AsyncioConnection]) -> None:
        self.loop = asyncio.get_running_loop()
        self.http2: ClientConnection[AsyncCall] = ClientConnection()
        self.is_closed = False
        self.handshake: asyncio.Future[Exception | None] = self.loop.create_future()
        self._endpoint = endpoint
        self._raw = raw
        self._descriptor = raw.fileno()
        self._fellows = fellows
        self._transport: asyncio.Transport | None = None
        self._unsent: list[AsyncCall] = []
        self._senders: set[AsyncCall] = set()
        self._may_write = True
        self._deadlines: Deadlines[AsyncCall] = Deadlines(self._expire)
        self._keepalive = Keepalive(self.http2)
        self._next_tick: asyncio.TimerHandle | None = None
        fellows.add(self)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self.flush()

    def data_received(self, data: bytes) -> None:
        self._keepalive.has_heard = True
        try:
            self.http2.receive(data)
        except ProtocolError as error:
            self.close(connection_lost(error))
            return
        for call in self.http2.changes():
            self.notify(call)
        self.flush()
        if self.http2.is_ready and not self.handshake.done():
            self.handshake.set_result(None)

    def eof_received(self) -> None:
        self.close(connection_lost(None))

    def connection_lost(self, error: Exception | None) -> None:
        if not self.handshake.done():
            self.handshake.set_result(error or ConnectionResetError())
        elif error and not (self.is_closed or self._endpoint.server):
            self._read_last_words()
        self.close(connection_lost(error))

    def pause_writing(self) -> None:
        self._may_write = False

    def resume_writing(self) -> None:
        self._may_write = True
        self.loop.call_soon(self.flush)

    def keep_alive(self) -> None:
        """From now on, ping the other end, and close the connection if that stays silent."""
        if not self.is_closed:
            self._next_tick = self.loop.call_later(PING_SECONDS, self._tick)

    def begin(self, call: AsyncCall) -> asyncio.Future[None]:
        """Send a unary call, with all others of this turn of the loop. The future is done when it has ended."""
        call.is_unary = True
        call.waiters.append(ended := self.loop.create_future())
        if not self._unsent:
            self.loop.call_soon(self._begin_unsent)
        self._unsent.append(call)
        return ended

    def begin_now(self, call: AsyncCall) -> None:
        self._start(call)
        self.flush()

    async def wait(self, call: AsyncCall, deadline: float) -> None:
        """Wait until the call changes. At the deadline, the call ends."""
        call.waiters.append(woken := self.loop.create_future())
        if is_sooner := deadline < call.deadline:
            self._deadlines.add(call, deadline)
        try:
            await woken
        finally:
            if woken in call.waiters:
                call.waiters.remove(woken)
            if is_sooner and not call.has_ended:
                self._deadlines.add(call, call.deadline)

    def take(self, call: AsyncCall) -> bytes:
        was_paused, message = call.is_paused, self.http2.take(call)
        if was_paused:
            self.flush()
        return message

    def is_backed_up(self, call: AsyncCall) -> bool:
        """Whether the sender must wait. If so, `wait` returns when that may have changed."""
        if self.http2.unsent_bytes(call):
            self._senders.add(call)
            return True
        return False

    def notify(self, call: AsyncCall) -> None:
        if call.receiver:
            try:
                while call.messages:
                    call.receiver(self.take(call))
            except Exception as error:
                call.failure, call.receiver = error, None
                self.cancel(call, cancelled())
        if call.has_ended:
            self._deadlines.discard(call)
        elif call.is_unary or call.receiver:
            return
        self._wake(call)

    def cancel(self, call: AsyncCall, error: RpcError) -> None:
        if not (call.has_ended or self.is_closed):
            call.fail(error)
            self.http2.reset(call)
            self.notify(call)
            self.flush()

    def flush(self) -> None:
        if self.is_closed or not (self._transport and self._may_write):
            return
        http2 = self.http2
        if data := http2.data_to_send():
            if self._transport.is_closing():  # `connection_lost` is on its way.
                return
            self._transport.write(data)
            for call in http2.changes():
                self.notify(call)
            while self._senders:
                self._wake(self._senders.pop())
        if http2.is_over or not (http2.takes_calls or http2.calls):
            self.close(connection_lost(None))

    def close(self, error: RpcError | None = None) -> None:
        if self.is_closed:
            return
        self.is_closed, self.http2.takes_calls = True, False
        self._fellows.discard(self)
        if self._next_tick:
            self._next_tick.cancel()
        for call in list(self.http2.calls.values()):
            call.fail(RpcError(error.code, error.details) if error else cancelled())
            call.is_sending = False
            with suppress(RuntimeError):  # Its loop has ended.
                self.notify(call)
        if self._transport:
            with suppress(RuntimeError):
                self._transport.abort()

    def leave_to_parent(self) -> None:
        """Close a forked child's copy of the socket, which would keep the claims of a dead parent alive."""
        self.is_closed, self.http2.takes_calls = True, False
        for call in self.http2.calls.values():
            call.fail(cancelled())
        with suppress(OSError), open(os.devnull) as nothing:
            os.dup2(nothing.fileno(), self._descriptor, inheritable=False)

    def _read_last_words(self) -> None:
        """asyncio stops reading when a write fails. The unread GOAWAY tells which calls a sidecar has not begun."""
        with suppress(OSError):
            while not self.is_closed and (data := self._raw.recv(MIB)):
                self.data_received(data)

    def _tick(self) -> None:
        if self.is_closed or not self._transport or self._transport.is_closing():
            return
        try:
            self._keepalive.tick(self._transport.get_extra_info("socket"))
        except ConnectionError as error:
            self.close(connection_lost(error))
        self.flush()
        self.keep_alive()

    def _begin_unsent(self) -> None:
        unsent, self._unsent = self._unsent, []
        for call in unsent:
            if not call.has_ended:
                self._start(call)
        self.flush()

    def _start(self, call: AsyncCall) -> None:
        if (seconds := call.deadline - now()) <= 0:
            call.fail(timed_out(sent=False))
        elif self.is_closed:
            call.fail(connection_lost(None, sent=False))
        else:
            self.http2.start(call, self._endpoint.headers_for(call.path, seconds), call.message)
        call.message = None
        if call.has_ended:
            self.notify(call)
        elif seconds < math.inf:
            self._deadlines.add(call, call.deadline)

    def _expire(self, call: AsyncCall) -> None:
        self.cancel(call, timed_out())

    def _wake(self, call: AsyncCall) -> None:
        while call.waiters:
            if not (waiter := call.waiters.pop()).done():
                waiter.set_result(None)


async def dial(endpoint: Endpoint, deadline: float, fellows: set[AsyncioConnection]) -> AsyncioConnection:
    """Returns after the other end has sent its settings, so a request never goes to a process that was already dead."""
    endpoint.follow_files()
    attempts = Attempts(await _targets(endpoint, deadline), deadline)
    for target, until in attempts:
        try:
            connection = await asyncio.wait_for(_connect(endpoint, target, fellows), until - now())
        except asyncio.TimeoutError:
            attempts.note_failure(TimeoutError())
        except OSError as error:
            attempts.note_failure(error)
        else:
            endpoint.last_target = target
            return connection
    raise attempts.error


async def _targets(endpoint: Endpoint, deadline: float) -> list[Target]:
    if not (server := endpoint.dialled):
        return endpoint.sockets
    try:
        with suppress(socket.gaierror):
            numeric = socket.getaddrinfo(server.host, server.port, type=socket.SOCK_STREAM, flags=socket.AI_NUMERICHOST)
            return endpoint.targets_in(numeric)
        looking = asyncio.get_running_loop().getaddrinfo(server.host, server.port, type=socket.SOCK_STREAM)
        return endpoint.targets_in(await asyncio.wait_for(looking, deadline - now()))
    except asyncio.TimeoutError:
        raise unreachable(OSError(f"the name {server.host} was not resolved in time")) from None
    except (OSError, UnicodeError) as error:
        raise unreachable(error) from None


async def _connect(endpoint: Endpoint, target: Target, fellows: set[AsyncioConnection]) -> AsyncioConnection:
    loop, raw = asyncio.get_running_loop(), socket.socket(target.family, socket.SOCK_STREAM)
    connection = AsyncioConnection(endpoint, raw, fellows)
    try:
        raw.setblocking(False)
        if server := endpoint.server:
            await loop.sock_connect(raw, target.address)
            raw.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            name = server.host if endpoint.tls else None
            await loop.create_connection(lambda: connection, sock=raw, ssl=endpoint.tls, server_hostname=name)
        else:
            raw.connect(target.address)  # A Unix socket connects at once, or not at all.
            await loop.create_unix_connection(lambda: connection, sock=raw)
        if error := await connection.handshake:
            raise error
    except BaseException:
        connection.close()
        loop.call_soon(raw.close)  # Close it later, because a transport must first remove it from the selector.
        raise
    return connection
