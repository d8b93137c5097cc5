"""The sending side of a stream."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator
from typing import Generic, TypeVar

from warmside.wire.limits import MIB

T = TypeVar("T")

_FRAME_BYTES = MIB


class Outbox(Generic[T]):
    """An ordered queue for a stream that allows one writer. Waiting messages share a frame.

    It has no limit of its own: its users limit what they have in flight.
    """

    def __init__(self) -> None:
        self._waiting: deque[tuple[T, int]] = deque()
        self._wakeup: asyncio.Future[None] | None = None
        self.closed = False
        self.bytes = 0

    def __len__(self) -> int:
        return len(self._waiting)

    def put(self, message: T, size: int = 0) -> None:
        if not self.closed:
            self._waiting.append((message, size))
            self.bytes += size
            self._wake()

    def clear(self) -> None:
        self._waiting.clear()
        self.bytes = 0

    def close(self) -> None:
        """End the stream after the waiting messages."""
        self.closed = True
        self._wake()

    async def frames(self) -> AsyncIterator[list[T]]:
        while self._waiting or not self.closed:
            if not self._waiting:
                self._wakeup = asyncio.Future()
                await self._wakeup
                continue
            frame, room = [], _FRAME_BYTES
            while self._waiting and room > 0:
                message, size = self._waiting.popleft()
                frame.append(message)
                self.bytes -= size
                room -= size + 16
            yield frame

    def _wake(self) -> None:
        if self._wakeup and not self._wakeup.done():
            self._wakeup.set_result(None)
