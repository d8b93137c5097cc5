"""Keeps viewers who never have to wait from keeping heartbeats waiting."""

import asyncio

from warmside.wire.limits import MIB

_BYTES_IN_A_TURN = 4 * MIB


class Pace:
    """Bounds what all readers together get done in one turn of the event loop. The rest stand in line."""

    def __init__(self) -> None:
        self._spent = 0
        self._line = asyncio.Lock()

    async def spend(self, size: int) -> None:
        if self._spent >= _BYTES_IN_A_TURN:
            async with self._line:
                await asyncio.sleep(0)
        if not self._spent:
            asyncio.get_running_loop().call_soon(self._begin_turn)
        self._spent += size

    def _begin_turn(self) -> None:
        self._spent = 0
