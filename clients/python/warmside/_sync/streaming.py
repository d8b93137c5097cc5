# Generated from _async/streaming.py by `make generate`. Do not edit.
"""Calls whose answers come as a stream."""

from collections.abc import Callable
from operator import attrgetter
from typing import Any

import grpc

from warmside import _blocking_io as io
from warmside._sync.connection import RETRY_DELAYS, Connection, pauses
from warmside.errors import Unavailable
from warmside.wire.clock import now


def consume(
    connection: Connection,
    method: str,
    request: Callable[[], object],
    take: Callable[[Any], object],
    timeout: float,
) -> None:
    """Hand a stream's messages to `take`. After an outage, `request` is asked what is still wanted."""
    deadline = now() + timeout
    waits = pauses(deadline)
    while True:
        stream = attrgetter(method)(connection.stubs)(request(), timeout=deadline - now())
        try:
            while message := io.read(stream):
                take(message)
            return
        except grpc.RpcError as error:
            failure = connection.translate(error)
        except Unavailable as error:
            failure = error
        finally:
            stream.cancel()
        pause = next(waits, None)
        if pause is None or not isinstance(failure, Unavailable):
            raise failure
        io.sleep(pause)


class OpenEnded:
    """A stream with no deadline of its own, but one for its first message."""

    def __init__(self, connection: Connection, method: str, request: Any) -> None:
        self.request = request
        self.closed = False
        self._connection = connection
        self._method = method
        self._stream: Any = None

    def start(self) -> Any:
        """The first message, or None if it was closed meanwhile."""
        deadline = now() + self._connection.timeout
        waits = pauses(deadline)
        while not self.closed:
            self._stream = attrgetter(self._method)(self._connection.stubs)(self.request)
            try:
                return self.next(deadline - now())
            except Unavailable:
                if (pause := next(waits, None)) is None:
                    raise
            except BaseException:
                self.close()
                raise
            io.sleep(pause)
        return None

    def restart(self) -> Any:
        """Like `start`, through an outage of any length."""
        while not self.closed:
            try:
                return self.start()
            except Unavailable:
                io.sleep(RETRY_DELAYS[0])
        return None

    def next(self, seconds: float | None = None) -> Any:
        """None at the end."""
        try:
            if self._stream.cancelled():
                raise Unavailable("the stream was cut short")
            if seconds is None:
                return io.read(self._stream)
            with io.alarm(seconds, self._stream):
                return io.read(self._stream)
        except grpc.RpcError as error:
            raise self._connection.translate(error) from None

    def close(self) -> None:
        self.closed = True
        io.cancel(self._stream)
