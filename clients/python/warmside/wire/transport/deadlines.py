"""One timer for many deadlines. Almost none of them is ever reached, so a timer for each would be wasted."""

import asyncio
import math
from collections.abc import Callable
from typing import Generic, TypeVar

from warmside.wire.clock import now

T = TypeVar("T")

_GRAIN_SECONDS = 0.005
_LATE_SECONDS = 0.05
_SECOND_CHANCE_SECONDS = 0.5


class Deadlines(Generic[T]):
    """Calls `expire` with each item that reaches its deadline, which is on the clock of `now`."""

    def __init__(self, expire: Callable[[T], object]) -> None:
        self._expire = expire
        self._due: dict[T, float] = {}
        self._timer: asyncio.TimerHandle | None = None
        self._rings_at = math.inf

    def add(self, item: T, deadline: float) -> None:
        self._due[item] = deadline
        if deadline + _GRAIN_SECONDS < self._rings_at:
            self._set_timer(deadline, may_wait=True)

    def discard(self, item: T) -> None:
        self._due.pop(item, None)

    def _set_timer(self, time: float, *, may_wait: bool) -> None:
        if self._timer:
            self._timer.cancel()
        self._rings_at = max(time, now() + _GRAIN_SECONDS)
        self._timer = asyncio.get_running_loop().call_later(self._rings_at - now(), self._ring, may_wait)

    def _ring(self, may_wait: bool) -> None:
        time = now()
        if may_wait and (late := time - self._rings_at) > _LATE_SECONDS:
            # This loop was stalled, so the answers may have arrived and be unread.
            self._set_timer(time + min(late, _SECOND_CHANCE_SECONDS), may_wait=False)
            return
        self._timer, self._rings_at = None, math.inf
        expired = [item for item, deadline in self._due.items() if deadline <= time]
        for item in expired:
            del self._due[item]
        if (earliest := min(self._due.values(), default=math.inf)) < math.inf:
            self._set_timer(earliest, may_wait=True)
        for item in expired:
            self._expire(item)
