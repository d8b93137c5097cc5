"""Yields every 4 MiB, so that reads cannot starve heartbeats."""

import asyncio
from collections import deque

from warmside.wire.limits import MIB

_MAX_BYTES_PER_ITERATION = 4 * MIB


class ReadThrottle:
    """Limits the bytes that all readers together read in one loop iteration. Further readers wait in order."""

    def __init__(self) -> None:
        self._spent = 0
        self._waiting: deque[tuple[asyncio.Future[None], int]] = deque()

    async def spend(self, size: int) -> None:
        if self._spent >= _MAX_BYTES_PER_ITERATION:
            turn = asyncio.get_running_loop().create_future()
            self._waiting.append((turn, size))
            await turn
            return
        if not self._spent:
            asyncio.get_running_loop().call_soon(self._begin_turn)
        self._spent += size

    def _begin_turn(self) -> None:
        """Those who wait get the new allowance first, or newcomers would use it up again and again."""
        self._spent = 0
        while self._waiting and self._spent < _MAX_BYTES_PER_ITERATION:
            turn, size = self._waiting.popleft()
            if not turn.cancelled():
                turn.set_result(None)
                self._spent += size
        if self._spent:
            asyncio.get_running_loop().call_soon(self._begin_turn)
