"""One HTTP/2 connection on a blocking socket, which its caller reads and writes."""

from __future__ import annotations

import math
import socket
from collections.abc import Callable
from contextlib import suppress

from warmside.wire.clock import now
from warmside.wire.transport.endpoint import Endpoint, Target
from warmside.wire.transport.http2 import Call, ClientConnection
from warmside.wire.transport.keepalive import PING_SECONDS, Keepalive

_EARLY_SECONDS = 0.1
_FIRST_BUFFER_BYTES, _MAX_BUFFER_BYTES = 16 * 1024, 256 * 1024
_SEND_BYTES = 96 * 1024
_TIMEOUT_GRAIN_SECONDS = 0.005
_RESET_SECONDS = 0.05


class BlockingConnection:
    """One HTTP/2 connection. Its methods raise OSError, after which it can only be reset and closed."""

    is_closed = True  # Also if an interrupt ends the constructor early.

    def __init__(self, target: Target) -> None:
        self.http2: ClientConnection[Call] = ClientConnection()
        self._target = target
        self._socket = socket.socket(target.family, socket.SOCK_STREAM)
        self.is_closed = False
        self._buffer = memoryview(bytearray(_FIRST_BUFFER_BYTES))
        self._timeout = math.inf
        self._is_mid_frame = False
        self._keepalive = Keepalive(self.http2)
        self._next_tick = math.inf
        """It stays infinite on a Unix socket."""

    def __del__(self) -> None:
        self.close()

    def connect(self, endpoint: Endpoint, deadline: float) -> None:
        """Returns after the other end has sent its settings, so a request never goes to a process that was already
        dead.
        """
        self._wait_until(deadline)
        self._socket.connect(self._target.address)
        if server := endpoint.server:
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if endpoint.tls:
                self._wait_until(deadline)
                self._socket = endpoint.tls.wrap_socket(self._socket, server_hostname=server.host)
        self.flush(deadline)
        self.receive_until(lambda: self.http2.is_ready, deadline)
        if server:
            self._next_tick = now() + PING_SECONDS

    def is_usable(self, answer_by: float, thoroughly: bool) -> bool:
        """Check an idle connection. TCP would accept a request for a dead peer, but a Unix socket does not.

        Nothing pings it while it is idle, so one that has missed a tick must answer a ping first.
        """
        if thoroughly or self._next_tick < math.inf:
            try:
                self.poll()
                if now() >= self._next_tick:
                    self.keep_alive()
                    self.receive_until(lambda: self._keepalive.has_heard, answer_by)
            except OSError as error:
                if _is_from_the_caller(error):
                    raise
                return False
        return self.http2.takes_calls

    def flush(self, deadline: float) -> None:
        """A large message goes in pieces, so that the other end reads one while the next is framed."""
        while data := self.http2.data_to_send(_SEND_BYTES):
            self._is_mid_frame = True
            if self._next_tick == math.inf:
                self._wait_until(deadline)
                self._socket.sendall(data)
            else:
                self._send_to_server(memoryview(data), deadline)
            self._is_mid_frame = False

    def receive_until(self, is_done: Callable[[], object], deadline: float) -> None:
        """The loop is here because Ctrl-C can skip a `try` in the same function as a loop (cpython#130279)."""
        while not is_done():
            if self._next_tick == math.inf:
                self._wait_until(deadline)
                self._handle(self._socket.recv_into(self._buffer), deadline)
            elif (size := self._until_tick(self._socket.recv_into, self._buffer, deadline)) is None:
                self.flush(deadline)
            else:
                self._handle(size, deadline)

    def put_off_ping(self) -> None:
        """An answer that has just arrived proves as much as a ping would."""
        if self._next_tick < math.inf and self._keepalive.has_heard:
            self._next_tick = now() + PING_SECONDS

    def keep_alive(self) -> None:
        """Send a ping if one is due."""
        if now() >= self._next_tick:
            self._tick()
            self.flush(now() + _RESET_SECONDS)

    def poll(self) -> None:
        """Process the bytes that have arrived."""
        while True:
            self._set_timeout(0.0)
            try:
                size = self._socket.recv_into(self._buffer)
            except OSError as error:
                if isinstance(error, BlockingIOError) or type(error).__name__ == "SSLWantReadError":
                    return
                raise
            self._handle(size, now() + _RESET_SECONDS)

    def reset(self, call: Call) -> bool:
        """Tell the other end that the call is over, and return whether that worked."""
        if self._is_mid_frame:
            return False
        self.http2.reset(call)
        try:
            self.flush(now() + _RESET_SECONDS)
        except OSError:
            return False
        return True

    def interrupt(self) -> None:
        """Wake the thread that is using it, which then closes it."""
        self.http2.takes_calls = False
        with suppress(OSError):
            # Not the TLS socket's own method, which is not thread-safe.
            socket.socket.shutdown(self._socket, socket.SHUT_RDWR)

    def close(self) -> None:
        if not self.is_closed:
            self.is_closed, self.http2.takes_calls = True, False
            self._socket.close()

    def _send_to_server(self, data: memoryview, deadline: float) -> None:
        is_part_of_more = len(data) >= _SEND_BYTES // 2
        while data:
            data = data[self._until_tick(self._socket.send, data, deadline) or 0 :]
        self._keepalive.has_heard |= is_part_of_more  # Nothing is read meanwhile, so the server's bytes do not show.

    def _until_tick(self, transfer: Callable[[memoryview], int], data: memoryview, deadline: float) -> int | None:
        """The bytes that were received or sent. None if it was time for a tick first, which may have queued a ping."""
        if now() < self._next_tick - _EARLY_SECONDS or deadline <= self._next_tick:
            self._wait_until(min(deadline, self._next_tick))
            try:
                return transfer(data)
            except TimeoutError as error:
                if error.errno or _is_from_the_caller(error) or deadline <= self._next_tick:
                    raise
        self._tick()
        return None

    def _tick(self) -> None:
        self._next_tick = now() + PING_SECONDS
        self._keepalive.tick(self._socket)

    def _handle(self, size: int, deadline: float) -> None:
        if not size:
            raise ConnectionResetError("it closed the connection")
        self._keepalive.has_heard = True
        http2 = self.http2
        http2.receive(self._buffer[:size])
        http2.changes()
        if size == len(self._buffer) < _MAX_BUFFER_BYTES:
            self._buffer = memoryview(bytearray(_MAX_BUFFER_BYTES))
        try:
            self.flush(deadline)
        except ConnectionError:  # An answer may still have arrived. The next read finds the end.
            http2.takes_calls = False

    def _wait_until(self, deadline: float) -> None:
        seconds = deadline - now()
        if seconds <= 0:
            raise TimeoutError("timed out")
        # Setting it is a system call, and most calls have the timeout that the last one had.
        if not self._timeout or abs(seconds - self._timeout) > _TIMEOUT_GRAIN_SECONDS:
            self._set_timeout(seconds)

    def _set_timeout(self, seconds: float) -> None:
        self._socket.settimeout(None if seconds == math.inf else seconds)
        self._timeout = seconds


def _is_from_the_caller(error: OSError) -> bool:
    """Whether it is a TimeoutError that the caller's own signal handler has raised, and not the socket."""
    return isinstance(error, TimeoutError) and error.errno is None and not str(error).endswith("timed out")
