"""The sending side of a stream."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator
from typing import Generic, TypeVar

from warmside.wire.limits import MIB

T = TypeVar("T")

_FRAME_BYTES = MIB


class Outbox(Generic[T]):
    """Lets anyone send, in order, on a stream that allows one writer. What piles up shares a frame.

    Its users bound it, by what they have in flight.
    """

    def __init__(self) -> None:
        self._waiting: deque[tuple[T, int]] = deque()
        self._stirred: asyncio.Future[None] | None = None
        self.closed = False
        self.bytes = 0

    def __len__(self) -> int:
        return len(self._waiting)

    def put(self, message: T, size: int = 0) -> None:
        if not self.closed:
            self._waiting.append((message, size))
            self.bytes += size
            self._stir()

    def clear(self) -> None:
        self._waiting.clear()
        self.bytes = 0

    def close(self) -> None:
        """End the stream after what is already waiting."""
        self.closed = True
        self._stir()

    async def frames(self) -> AsyncIterator[list[T]]:
        while self._waiting or not self.closed:
            if not self._waiting:
                self._stirred = asyncio.Future()
                await self._stirred
                continue
            frame, room = [], _FRAME_BYTES
            while self._waiting and room > 0:
                message, size = self._waiting.popleft()
                frame.append(message)
                self.bytes -= size
                room -= size + 16
            yield frame

    def _stir(self) -> None:
        if self._stirred and not self._stirred.done():
            self._stirred.set_result(None)
