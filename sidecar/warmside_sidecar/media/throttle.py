"""Yields every 4 MiB, so that reads cannot starve heartbeats."""

import asyncio

from warmside.wire.limits import MIB

_MAX_BYTES_PER_ITERATION = 4 * MIB


class ReadThrottle:
    """Limits the bytes that all readers together read in one loop iteration. Further readers wait in order."""

    def __init__(self) -> None:
        self._spent = 0
        self._line = asyncio.Lock()

    async def spend(self, size: int) -> None:
        if self._spent >= _MAX_BYTES_PER_ITERATION:
            async with self._line:
                await asyncio.sleep(0)
        if not self._spent:
            asyncio.get_running_loop().call_soon(self._begin_turn)
        self._spent += size

    def _begin_turn(self) -> None:
        self._spent = 0
