"""Limits the work in one loop iteration, so that a flood of calls cannot starve heartbeats."""

import asyncio
from collections import deque
from collections.abc import Callable

_CREDIT = 512
"""One unit is about the work of a hit."""


class Throttle:
    """Work lowers `credit`. When none is left, work waits in order for a later loop iteration."""

    def __init__(self) -> None:
        self.credit = _CREDIT
        self._waiting: deque[Callable[[], object]] = deque()

    def defer(self, work: Callable[[], object]) -> None:
        if not self._waiting:
            asyncio.get_running_loop().call_soon(self._next_turn)
        self._waiting.append(work)

    async def turn(self, cost: int = 0) -> None:
        """Wait for a later loop iteration that has credit left, and take `cost` from it."""
        ready = asyncio.Event()

        def begin() -> None:
            self.credit -= cost
            ready.set()

        self.defer(begin)
        await ready.wait()

    def _next_turn(self) -> None:
        self.credit = _CREDIT
        waiting, self._waiting = self._waiting, deque()
        while waiting and self.credit > 0:
            self.credit -= 1
            waiting.popleft()()
        if waiting:
            if not self._waiting:
                asyncio.get_running_loop().call_soon(self._next_turn)
            waiting += self._waiting
            self._waiting = waiting
