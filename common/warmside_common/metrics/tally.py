"""Counts of reads, for statistics and for durable entries' hit counts."""

import asyncio
from collections import Counter, defaultdict
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice

from warmside.v1.entry_pb2 import TIER_UNSPECIFIED, Entry, Tier
from warmside.v1.status_pb2 import Activity, TierActivity
from warmside.v1.values_pb2 import Counts, GetStatsResponse
from warmside.wire.limits import MAX_BATCH_KEYS
from warmside_common.metrics.timings import Timings

MISS = TIER_UNSPECIFIED
_MOST_NAMESPACES = 10_000
_MOST_UNREPORTED_KEYS = 200_000


@dataclass
class NamespaceTally:
    answered: Counter[Tier.ValueType] = field(default_factory=Counter)
    """Reads, by the tier that answered them, or as a MISS."""
    computations: int = 0
    computations_saved: int = 0
    seconds_saved: float = 0.0
    cost_saved: float = 0.0


class ReadTally:
    def __init__(self) -> None:
        self._namespaces: dict[str, NamespaceTally] = {}
        self.total = NamespaceTally()
        """Of all namespaces, and never reset, as metrics must be."""
        self.timings: defaultdict[Tier.ValueType, Timings] = defaultdict(Timings)

    def of(self, namespace: str) -> NamespaceTally:
        if namespace not in self._namespaces:
            if len(self._namespaces) == _MOST_NAMESPACES:
                del self._namespaces[next(iter(self._namespaces))]
            self._namespaces[namespace] = NamespaceTally()
        return self._namespaces[namespace]

    def count(self, namespace: str, tier: Tier.ValueType, reads: int = 1) -> None:
        (self._namespaces.get(namespace) or self.of(namespace)).answered[tier] += reads
        self.total.answered[tier] += reads

    def count_hit(self, namespace: str, entry: Entry, *, saving: bool = True) -> None:
        self.count(namespace, entry.source)
        if saving and entry.HasField("computation"):
            self.save(namespace, 1, entry.computation.seconds, entry.computation.cost)

    def count_computation(self, namespace: str) -> None:
        for tally in (self.of(namespace), self.total):
            tally.computations += 1

    def save(self, namespace: str, computations: int, seconds: float, cost: float) -> None:
        for tally in (self.of(namespace), self.total):
            tally.computations_saved += computations
            tally.seconds_saved += seconds
            tally.cost_saved += cost

    def time(self, entries: Sequence[Entry], missed: bool, seconds: float) -> None:
        """A batch counts once, for the farthest tier that it needed."""
        self.timings[MISS if missed or not entries else max(entry.source for entry in entries)].observe(seconds)

    def activity(self) -> Activity:
        total = self.total
        return Activity(
            tiers=[
                TierActivity(tier=tier, hits=hits, timed=self.timings[tier].count, seconds=self.timings[tier].seconds)
                for tier, hits in total.answered.items()
                if tier != MISS
            ],
            misses=total.answered[MISS],
            computations=total.computations,
            computations_saved=total.computations_saved,
            seconds_saved=total.seconds_saved,
            cost_saved=total.cost_saved,
        )

    def reset(self, namespace: str) -> None:
        self._namespaces.pop(namespace, None)

    def report(self, namespace: str, tiers: Sequence[Counts]) -> GetStatsResponse:
        """Complete the tiers, which come nearest first and with their sizes."""
        tally = self.of(namespace)
        total = reached = tally.answered.total()
        for counts in tiers:
            _fill(counts, tally.answered[counts.tier], reached)
            reached = counts.misses
        stats = GetStatsResponse(
            overall=tiers[0],
            tiers=tiers,
            computations=tally.computations,
            computations_saved=tally.computations_saved,
            seconds_saved=round(tally.seconds_saved, 6),
            cost_saved=round(tally.cost_saved, 9),
        )
        stats.overall.ClearField("tier")
        _fill(stats.overall, total - tally.answered[MISS], total)
        return stats


def _fill(counts: Counts, hits: int, total: int) -> None:
    counts.hits, counts.misses, counts.total_requests = hits, total - hits, total
    counts.hit_rate_percent = round(100 * hits / total, 2) if total else 0.0


class HitBatch:
    """Gathers durable entries' hits, so that they are written together. An outage may lose some."""

    def __init__(self, write: Callable[[str, Mapping[str, int]], Awaitable[object]]) -> None:
        self._write = write
        self._hits: dict[str, Counter[str]] = {}
        self._keys = 0
        self._flushing = asyncio.Lock()

    def count(self, namespace: str, key: str, hits: int = 1) -> None:
        if self._keys < _MOST_UNREPORTED_KEYS:
            counts = self._hits.setdefault(namespace, Counter())
            self._keys += key not in counts
            counts[key] += hits

    def forget(self, namespace: str, key: str) -> None:
        """The entry was replaced, and its successor starts from nothing."""
        if counts := self._hits.get(namespace):
            counts.pop(key, None)

    async def flush(self) -> None:
        async with self._flushing:
            gathered, self._hits, self._keys = self._hits, {}, 0
            for namespace, counts in gathered.items():
                pairs = iter(counts.items())
                while batch := dict(islice(pairs, MAX_BATCH_KEYS)):
                    await self._write(namespace, batch)
