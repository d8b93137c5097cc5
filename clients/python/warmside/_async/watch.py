"""A stream of changes that outlives its connection."""

from __future__ import annotations

from contextlib import suppress

import warmside
from warmside._async.streaming import AsyncOpenEnded
from warmside.errors import Unavailable
from warmside.v1.values_pb2 import WatchRequest, WatchResponse


class AsyncWatch:
    """An iterator of `Event`, and a context manager. After an outage it reconnects, and reports `missed`."""

    def __init__(self, started: AsyncOpenEnded[WatchRequest, WatchResponse]) -> None:
        self._stream = started

    def close(self) -> None:
        """End the iteration."""
        self._stream.close()

    def __aiter__(self) -> AsyncWatch:
        return self

    async def __anext__(self) -> warmside.Event:
        with suppress(Unavailable):
            if event := await self._stream.next():
                return warmside.Event.from_proto(event)
        if await self._stream.restart():
            return warmside.Event("missed")
        raise StopAsyncIteration

    async def __aenter__(self) -> AsyncWatch:
        return self

    async def __aexit__(self, *exception: object) -> None:
        self.close()
