"""Activity over time. No I/O."""

import math
from collections import deque
from collections.abc import Iterable, Sequence
from itertools import zip_longest

from warmside.v1.entry_pb2 import Tier
from warmside.v1.status_pb2 import Activity

STEP_SECONDS = 5
_STEPS = 120
_TIERS = frozenset(Tier.values())


def add(total: Activity, more: Activity, sign: int = 1) -> None:
    """Add `more` to `total`. Unknown tiers and non-finite numbers are ignored, because any host can report them."""
    tiers = {each.tier: each for each in total.tiers}
    known = {each.tier: each for each in more.tiers if each.tier in _TIERS}
    pairs = [(total, more), *((tiers.get(tier) or total.tiers.add(tier=tier), each) for tier, each in known.items())]
    for target, source in pairs:
        for field, value in source.ListFields():
            if field.name not in ("tier", "tiers") and math.isfinite(value):
                setattr(target, field.name, min(max(0, getattr(target, field.name) + sign * value), 2**63))


def summed(activities: Iterable[Activity]) -> Activity:
    total = Activity()
    for activity in activities:
        add(total, activity)
    return total


def merged(histories: Sequence[Sequence[Activity]]) -> list[Activity]:
    """Sum histories that all end now, but may begin at different times."""
    return [summed(step) for step in zip_longest(*map(reversed, histories), fillvalue=Activity())][::-1]


class History:
    def __init__(self) -> None:
        self.steps: deque[Activity] = deque(maxlen=_STEPS)
        self._current = Activity()

    def note(self, before: Activity, after: Activity) -> None:
        add(self._current, after)
        add(self._current, before, -1)

    def step(self) -> None:
        self.steps.append(self._current)
        self._current = Activity()
