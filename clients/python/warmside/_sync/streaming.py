# Generated from _async/streaming.py by `make generate`. Do not edit.
"""Calls whose answers come as a stream."""

import math
from collections.abc import Callable
from typing import Generic

from warmside import _blocking_io as io
from warmside._sync.connection import RETRY_DELAYS, Connection, pauses
from warmside.errors import PathUnavailable, Unavailable
from warmside.wire.clock import now
from warmside.wire.method import Request, Response, Streaming


def consume(
    connection: Connection,
    method: Streaming[Request, Response],
    request: Request,
    take: Callable[[Response], object],
    timeout: float,
) -> None:
    """Pass a stream's messages to `take`. After an outage, the request is sent again."""
    deadline = now() + timeout
    waits = pauses(deadline)
    while True:
        try:
            stream = connection.open(method, request, min(deadline, now() + connection.timeout), deadline)
            try:
                while True:  # With a condition here, Ctrl-C could skip the `finally` (cpython#130279).
                    if (message := connection.receive(stream)) is None:
                        return
                    take(message)
            finally:
                stream.cancel()
        except Unavailable as error:
            if isinstance(error, PathUnavailable) or (pause := next(waits, None)) is None:
                raise
        io.sleep(pause)


class OpenEnded(Generic[Request, Response]):
    """A stream whose deadline applies only to its first message."""

    def __init__(self, connection: Connection, method: Streaming[Request, Response], request: Request) -> None:
        self.request = request
        self.closed = False
        self._connection = connection
        self._method = method
        self._stream: io.Stream[Request, Response] | None = None

    def start(self, timeout: float | None = None) -> Response:
        """Return the first message. Raises Unavailable also if the stream was closed meanwhile."""
        deadline = now() + (timeout or self._connection.timeout)
        waits = pauses(deadline)
        while True:
            try:
                self._stream = self._connection.open(self._method, self.request, deadline)
                if (first := self.next(deadline - now())) is None:
                    raise Unavailable("the stream ended before its first message")
                return first
            except Unavailable as error:
                if self.closed or isinstance(error, PathUnavailable) or (pause := next(waits, None)) is None:
                    raise
            except BaseException:
                self.close()
                raise
            io.sleep(pause)

    def restart(self) -> Response | None:
        """Like `start`, but waits through an outage of any length. Returns None if the stream was closed."""
        while not self.closed:
            try:
                return self.start()
            except Unavailable:
                if not self.closed:
                    io.sleep(RETRY_DELAYS[0])
        return None

    def next(self, seconds: float = math.inf) -> Response | None:
        """The next message, or None at the end."""
        if self.closed or self._stream is None:
            self.close()  # It may have been closed while it was being opened.
            raise Unavailable("the stream was cut short")
        return self._connection.receive(self._stream, seconds)

    def close(self) -> None:
        self.closed = True
        if self._stream:
            self._stream.cancel()
