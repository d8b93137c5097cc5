"""One HTTP/2 connection on a blocking socket."""

from __future__ import annotations

import math
import queue
import socket
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from warmside.wire.address import HostPort
from warmside.wire.clock import now
from warmside.wire.transport.endpoint import Endpoint, Target
from warmside.wire.transport.http2 import Call, ClientConnection

_FIRST_BUFFER_BYTES, _MAX_BUFFER_BYTES = 16 * 1024, 256 * 1024
_SEND_BYTES = 96 * 1024
_TIMEOUT_GRAIN_SECONDS = 0.005
_RESET_SECONDS = 0.05


class BlockingConnection:
    """Its methods raise OSError, after which it can only be reset and closed."""

    is_closed = True  # Also if an interrupt ends the constructor early.

    def __init__(self, target: Target) -> None:
        self.http2: ClientConnection[Call] = ClientConnection()
        self._target = target
        self._socket = socket.socket(target.family, socket.SOCK_STREAM)
        self.is_closed = False
        self._buffer = memoryview(bytearray(_FIRST_BUFFER_BYTES))
        self._timeout = math.inf
        self._is_mid_frame = False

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

    def is_usable(self, *, thoroughly: bool = False) -> bool:
        """Check an idle connection. TCP would accept a request for a dead peer, but a Unix socket does not."""
        if thoroughly or not isinstance(self._target.address, str):
            try:
                self.poll()
            except OSError:
                return False
        return self.http2.takes_calls

    def flush(self, deadline: float) -> None:
        """A large message goes in pieces, so that the other end reads one while the next is framed."""
        while data := self.http2.data_to_send(_SEND_BYTES):
            self._is_mid_frame = True
            self._wait_until(deadline)
            self._socket.sendall(data)
            self._is_mid_frame = False

    def receive_until(self, is_done: Callable[[], object], deadline: float) -> None:
        """The loop is here because Ctrl-C can skip a `try` in the same function as a loop (cpython#130279)."""
        while not is_done():
            self._wait_until(deadline)
            self._handle(self._socket.recv_into(self._buffer), deadline)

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

    def _handle(self, size: int, deadline: float) -> None:
        if not size:
            raise ConnectionResetError("it closed the connection")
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


def look_up(server: HostPort, deadline: float) -> Sequence[tuple[Any, ...]]:
    """The rows of getaddrinfo. It has no timeout of its own, so a name is looked up on a thread."""
    with suppress(socket.gaierror):
        return socket.getaddrinfo(server.host, server.port, type=socket.SOCK_STREAM, flags=socket.AI_NUMERICHOST)
    outcome: queue.Queue[Sequence[tuple[Any, ...]] | Exception] = queue.Queue()

    def work() -> None:
        try:
            outcome.put(socket.getaddrinfo(server.host, server.port, type=socket.SOCK_STREAM))
        except Exception as error:
            outcome.put(error)

    threading.Thread(target=work, name="warmside", daemon=True).start()
    try:
        found = outcome.get(timeout=max(0, deadline - now()))
    except queue.Empty:
        raise socket.gaierror(f"the name {server.host} was not resolved in time") from None
    if isinstance(found, Exception):
        raise found
    return found
