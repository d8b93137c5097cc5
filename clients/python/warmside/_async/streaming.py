"""Calls whose answers come as a stream."""

from collections.abc import Callable
from operator import attrgetter
from typing import Any

import grpc

from warmside import _asyncio_io as io
from warmside._async.connection import RETRY_DELAYS, AsyncConnection, pauses
from warmside.errors import Unavailable
from warmside.wire.clock import now


async def consume(
    connection: AsyncConnection,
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
            while message := await io.read(stream):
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
        await io.sleep(pause)


class AsyncOpenEnded:
    """A stream with no deadline of its own, but one for its first message."""

    def __init__(self, connection: AsyncConnection, method: str, request: Any) -> None:
        self.request = request
        self.closed = False
        self._connection = connection
        self._method = method
        self._stream: Any = None

    async def start(self) -> Any:
        """The first message, or None if it was closed meanwhile."""
        deadline = now() + self._connection.timeout
        waits = pauses(deadline)
        while not self.closed:
            self._stream = attrgetter(self._method)(self._connection.stubs)(self.request)
            try:
                return await self.next(deadline - now())
            except Unavailable:
                if (pause := next(waits, None)) is None:
                    raise
            except BaseException:
                self.close()
                raise
            await io.sleep(pause)
        return None

    async def restart(self) -> Any:
        """Like `start`, through an outage of any length."""
        while not self.closed:
            try:
                return await self.start()
            except Unavailable:
                await io.sleep(RETRY_DELAYS[0])
        return None

    async def next(self, seconds: float | None = None) -> Any:
        """None at the end."""
        try:
            if self._stream.cancelled():
                raise Unavailable("the stream was cut short")
            if seconds is None:
                return await io.read(self._stream)
            with io.alarm(seconds, self._stream):
                return await io.read(self._stream)
        except grpc.RpcError as error:
            raise self._connection.translate(error) from None

    def close(self) -> None:
        self.closed = True
        io.cancel(self._stream)
