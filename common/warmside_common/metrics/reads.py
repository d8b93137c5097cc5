"""Counts and times reads, for statistics and for the hit counts of durable entries."""

import asyncio
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, islice

from warmside.errors import OutcomeUnknown, Overloaded, Unavailable
from warmside.v1.entry_pb2 import TIER_UNSPECIFIED, Entry, Tier
from warmside.v1.status_pb2 import Activity, TierActivity
from warmside.v1.values_pb2 import Counts, GetStatsResponse
from warmside.wire.limits import MAX_BATCH_KEYS

MISS = TIER_UNSPECIFIED
_MAX_NAMESPACES = 10_000
_MAX_UNREPORTED_KEYS = 200_000
_BOUNDS = (1e-5, 3e-5, 1e-4, 3e-4, 0.001, 0.002, 0.005, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0)


class Timings:
    """A histogram of durations, cheap enough for every read."""

    def __init__(self) -> None:
        self._counts = [0] * (len(_BOUNDS) + 1)
        self.seconds = 0.0

    @property
    def count(self) -> int:
        return sum(self._counts)

    def observe(self, seconds: float, times: int = 1) -> None:
        self._counts[bisect_left(_BOUNDS, seconds)] += times
        self.seconds += seconds * times

    def buckets(self) -> list[tuple[str, float]]:
        return list(zip([*map(str, _BOUNDS), "+Inf"], accumulate(self._counts), strict=True))


@dataclass
class NamespaceStats:
    answered: Counter[Tier.ValueType] = field(default_factory=Counter)
    """Reads by the tier that answered them. Misses count under MISS."""
    computations: int = 0
    computations_saved: int = 0
    seconds_saved: float = 0.0
    cost_saved: float = 0.0


class ReadStats:
    def __init__(self) -> None:
        self._namespaces: dict[str, NamespaceStats] = {}
        self.total = NamespaceStats()
        """The sum over all namespaces. It is never reset, because Prometheus counters must only grow."""
        self.timings: defaultdict[Tier.ValueType, Timings] = defaultdict(Timings)

    def of(self, namespace: str) -> NamespaceStats:
        if namespace not in self._namespaces:
            if len(self._namespaces) == _MAX_NAMESPACES:
                del self._namespaces[next(iter(self._namespaces))]
            self._namespaces[namespace] = NamespaceStats()
        return self._namespaces[namespace]

    def count(self, namespace: str, tier: Tier.ValueType, reads: int = 1) -> None:
        (self._namespaces.get(namespace) or self.of(namespace)).answered[tier] += reads
        self.total.answered[tier] += reads

    def count_hit(self, namespace: str, entry: Entry, hits: int = 1, *, saving: bool = True) -> None:
        self.count(namespace, entry.source, hits)
        if saving and entry.HasField("computation"):
            self.save(namespace, hits, hits * entry.computation.seconds, hits * entry.computation.cost)

    def count_computations(self, namespace: str, computations: int) -> None:
        for counts in (self.of(namespace), self.total):
            counts.computations += computations

    def save(self, namespace: str, computations: int, seconds: float, cost: float) -> None:
        for counts in (self.of(namespace), self.total):
            counts.computations_saved += computations
            counts.seconds_saved += seconds
            counts.cost_saved += cost

    def time(self, entries: Sequence[Entry], missed: bool, seconds: float) -> None:
        """Record a read's duration. A batch counts once, for the farthest tier that it needed."""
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
        """Add hits and misses to `tiers`, which have their sizes and come nearest first."""
        own = self.of(namespace)
        total = reached = own.answered.total()
        for counts in tiers:
            _fill(counts, own.answered[counts.tier], reached)
            reached = counts.misses
        stats = GetStatsResponse(
            overall=tiers[0],
            tiers=tiers,
            computations=own.computations,
            computations_saved=own.computations_saved,
            seconds_saved=round(own.seconds_saved, 6),
            cost_saved=round(own.cost_saved, 9),
        )
        stats.overall.ClearField("tier")
        _fill(stats.overall, total - own.answered[MISS], total)
        return stats


def _fill(counts: Counts, hits: int, total: int) -> None:
    counts.hits, counts.misses, counts.total_requests = hits, total - hits, total
    counts.hit_rate_percent = round(100 * hits / total, 2) if total else 0.0


class HitBatch:
    """Collects the hits on durable entries, so that they are written together. An outage may lose some."""

    def __init__(self, write: Callable[[str, Mapping[str, int]], Awaitable[object]]) -> None:
        self._write = write
        self._hits: dict[str, Counter[str]] = {}
        self._keys = 0
        self._flushing = asyncio.Lock()

    def count(self, namespace: str, key: str, hits: int = 1) -> None:
        if self._keys < _MAX_UNREPORTED_KEYS:
            counts = self._hits.setdefault(namespace, Counter())
            self._keys += key not in counts
            counts[key] += hits

    def forget(self, namespace: str, key: str) -> None:
        """Drop the hits of a replaced entry, because the new one starts from zero."""
        if counts := self._hits.get(namespace):
            self._keys -= counts.pop(key, None) is not None

    async def flush(self) -> None:
        """Write the hits. After a failure, all that are known not to have been written wait for the next flush."""
        async with self._flushing:
            for namespace in list(self._hits):
                counts = self._hits[namespace]
                for _ in range(0, len(counts), MAX_BATCH_KEYS):
                    if batch := {key: counts.pop(key) for key in list(islice(counts, MAX_BATCH_KEYS))}:
                        self._keys -= len(batch)
                        await self._write_or_keep(namespace, batch)
                if not counts:
                    del self._hits[namespace]

    async def _write_or_keep(self, namespace: str, batch: Mapping[str, int]) -> None:
        try:
            await self._write(namespace, batch)
        except (Unavailable, Overloaded) as error:
            if not isinstance(error, OutcomeUnknown):
                for key, hits in batch.items():
                    self.count(namespace, key, hits)
            raise
