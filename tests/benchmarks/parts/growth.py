"""The same work on two whole fleets, one with 100,000 entries and one with 1,000,000."""

import random
import time
from concurrent.futures import ThreadPoolExecutor

from tests.benchmarks.report import Score, table
from tests.benchmarks.timing import Case, measure
from tests.support.fleet import Fleet
from tests.support.waiting import until
from warmside import Item

_SIZES = (100_000, 1_000_000)
_BATCH = 500
"""Small enough for the Link, so that the sidecar's copies need no first read to confirm them."""
_ENTRIES_PER_TAG = 100
_BUDGET_PER_ENTRY = 600


def _value_of(key):
    return key.encode().ljust(100)


def _tags_of(number):
    return ["all", f"group:{number // _ENTRIES_PER_TAG}"]


class _Site:
    def __init__(self, fleet, entries):
        self.fleet, self.entries = fleet, entries
        self.server = fleet.server(lease=3)
        self.sidecar = fleet.sidecar(self.server, memory=_BUDGET_PER_ENTRY * entries, memory_entries=entries)
        self.cache = self.sidecar.client(timeout=60)
        with ThreadPoolExecutor(3) as threads:
            list(threads.map(self._fill, range(0, entries, _BATCH)))
        assert self.cache.stats().tiers["memory"].cache_size == entries
        self._keys = [str(number) for number in random.Random(1).choices(range(entries), k=50_000)]
        self._groups = iter(random.Random(1).sample(range(entries // _ENTRIES_PER_TAG), 500))

    def _fill(self, first):
        numbers = range(first, first + _BATCH)
        assert all(self.cache.set_items(Item(str(n), _value_of(str(n)), 3600, _tags_of(n)) for n in numbers))

    def hits(self):
        """The benchmark's own keys only count the calls: the real ones are spread over all entries."""
        key_of = {str(at): key for at, key in enumerate(self._keys)}
        return Case("Hit", lambda at: self.cache.get(key_of[at]), lambda at: _value_of(key_of[at]), 1500)

    def writes(self):
        def write(at):
            key = self._keys[int(at)]
            return self.cache.set(key, _value_of(key), 3600, _tags_of(int(key))) > 0

        return Case("Write", write, lambda at: True, 20)

    def invalidations(self):
        def invalidate(at):
            self._group = next(self._groups)
            self.cache.invalidate(f"group:{self._group}")

        def nothing_if_gone(at):
            return self.cache.get(str(self._group * _ENTRIES_PER_TAG))

        return Case("Tag invalidation", invalidate, nothing_if_gone, 10)

    def empty(self):
        """Invalidate every entry by one tag, and sit out the sweep. Returns the microseconds of the call."""
        began = time.perf_counter()
        self.cache.invalidate("all")
        took = 1e6 * (time.perf_counter() - began)
        assert self.cache.get_many(self._keys[:1000]) == {}
        self.cache.clear()
        until(lambda: self.fleet.redis.dbsize() < self.entries // 20, seconds=120)
        return took

    def leases_lost(self):
        return self.sidecar.child.output().count("no Link")


def run(fleet):
    sites = [_Site(fleet.stack.enter_context(Fleet(fleet.postgres)), entries) for entries in _SIZES]
    calls = list(map(str, range(50_000)))
    pairs = [[make(site) for site in sites] for make in (_Site.hits, _Site.writes, _Site.invalidations)]
    for pair in pairs:
        measure(pair, calls)
    rows = [(pair[0].name, *(f"{case.p50:,.1f} / {case.p99:,.1f}" for case in pair)) for pair in pairs]
    rows.append(("Invalidation of all by one tag, once", *(f"{site.empty():,.0f}" for site in sites)))
    yield table(("p50 / p99 (µs)", *(f"{entries:,} entries" for entries in _SIZES)), rows)
    for small, large in pairs:
        yield Score(f"{small.name}: time with ten times the entries", large.p50 / small.p50, at_most=1.5)
    yield Score("Leases lost with a million entries", sum(site.leases_lost() for site in sites), "", at_most=0)
