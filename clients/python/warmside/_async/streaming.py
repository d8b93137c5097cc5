"""Calls whose answers come as a stream."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Generic

from warmside import _asyncio_io as io
from warmside._async.connection import AsyncConnection
from warmside._async.retries import Backoff, retry
from warmside.errors import PathUnavailable, Unavailable
from warmside.wire.clock import now
from warmside.wire.method import Request, Response, Streaming


async def consume(
    connection: AsyncConnection,
    method: Streaming[Request, Response],
    request: Request,
    take: Callable[[Response], object],
    timeout: float,
) -> None:
    """Pass a stream's messages to `take`. After an outage, the request is sent again."""
    deadline = now() + timeout

    async def attempt() -> None:
        stream = await connection.open(method, request, min(deadline, now() + connection.timeout), deadline)
        try:
            while True:  # With a condition here, Ctrl-C could skip the `finally` (cpython#130279).
                if (message := await connection.receive(stream)) is None:
                    return
                take(message)
        finally:
            stream.cancel()

    await retry(attempt, Backoff(deadline), final=(PathUnavailable,))


class AsyncOpenEnded(Generic[Request, Response]):
    """A stream whose deadline applies only to its first message."""

    def __init__(self, connection: AsyncConnection, method: Streaming[Request, Response], request: Request) -> None:
        self.request = request
        self.closed = False
        self._connection = connection
        self._method = method
        self._stream: io.Stream[Request, Response] | None = None

    async def start(self, timeout: float | None = None) -> Response:
        """Return the first message. Raises Unavailable also if the stream was closed meanwhile."""
        deadline = now() + (timeout or self._connection.timeout)
        backoff = Backoff(deadline, as_long_as=lambda: not self.closed)
        return await retry(lambda: self._open(deadline), backoff, final=(PathUnavailable,))

    async def restart(self) -> Response | None:
        """Like `start`, but waits through an outage of any length. Returns None if the stream was closed."""
        with suppress(Unavailable):
            return await retry(self.start, Backoff(math.inf, insist_until=math.inf, as_long_as=lambda: not self.closed))
        return None

    async def next(self, seconds: float = math.inf) -> Response | None:
        """The next message, or None at the end."""
        if self.closed or self._stream is None:
            self.close()  # It may have been closed while it was being opened.
            raise Unavailable("the stream was cut short")
        return await self._connection.receive(self._stream, seconds)

    def close(self) -> None:
        self.closed = True
        if self._stream:
            self._stream.cancel()

    async def _open(self, deadline: float) -> Response:
        try:
            if not self.closed:
                self._stream = await self._connection.open(self._method, self.request, deadline)
            first = await self.next(deadline - now())
        except BaseException as error:
            if not isinstance(error, Unavailable):
                self.close()
            raise
        if first is None:
            raise Unavailable("the stream ended before its first message")
        return first
