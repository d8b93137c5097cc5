"""A stream of changes that outlives its connection."""

from __future__ import annotations

from contextlib import suppress

from warmside._async.streaming import AsyncOpenEnded
from warmside.errors import Unavailable
from warmside.results import Event


class AsyncWatch:
    """Iterates over events until it is closed. After a break it connects again, and reports "missed"."""

    def __init__(self, started: AsyncOpenEnded) -> None:
        self._stream = started

    def close(self) -> None:
        self._stream.close()

    def __aiter__(self) -> AsyncWatch:
        return self

    async def __anext__(self) -> Event:
        with suppress(Unavailable):
            if event := await self._stream.next():
                return Event.from_proto(event)
        if await self._stream.restart():
            return Event("missed")
        raise StopAsyncIteration

    async def __aenter__(self) -> AsyncWatch:
        return self

    async def __aexit__(self, *exception: object) -> None:
        self.close()
