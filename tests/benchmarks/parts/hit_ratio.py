"""Hit ratios on request traces, from a cold start. Every hit is read from the shared table by the client's reader."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

from tests.benchmarks.report import Score, table
from tests.benchmarks.traces import traces
from tests.support.memory import Host
from tests.support.s3fifo import s3fifo_hit_ratio

_SIZES = (500, 2000)
_BUDGET = 4 << 20
"""Ample, so that the number of entries is the only limit."""
_TOLERANCE = 0.5
_PUBLISHED = {("web07", 500): 49.6, ("web07", 2000): 58.3, ("orm-night", 500): 63.9, ("orm-night", 2000): 75.4}
"""S3-FIFO in an independent simulation. A target comes from this or from our own simulation, whichever is higher."""
_LOOP = "a loop of 600 keys, 10 laps"
_LOOP_KEYS = [str(key) for key in range(600)] * 10
_LOOP_ENTRIES = 300
_LOOP_TARGET = 30
"""S3-FIFO gets no hits on the loop, so it cannot set this target."""


def run(fleet):
    cases = {(name, entries): keys for name, keys in traces().items() for entries in _SIZES}
    cases[_LOOP, _LOOP_ENTRIES] = _LOOP_KEYS
    # Nothing here is timed, so replays may run side by side. Spawned, because gRPC's threads do not survive a fork.
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        replays = {
            (name, entries): [pool.submit(replay, keys, entries) for replay in (_lru, _default, s3fifo_hit_ratio)]
            for (name, entries), keys in cases.items()
        }
    rows = []
    for (name, entries), results in replays.items():
        lru, default, simulated = (result.result() for result in results)
        rows.append((name, f"{entries:,}", *(f"{ratio:.2f}%" for ratio in (lru, default, simulated))))
        target = _LOOP_TARGET if name == _LOOP else max(simulated, _PUBLISHED.get((name, entries), 0)) - _TOLERANCE
        yield Score(f"Hit ratio on {name}, {entries:,} entries", default, "%", at_least=target)
    yield table(("Trace", "Entries", "`--eviction lru`", "Default policy", "S3-FIFO, simulated"), rows)


def _lru(keys, entries):
    return Host(_BUDGET, entries, "lru").hit_ratio(keys)


def _default(keys, entries):
    return Host(_BUDGET, entries).hit_ratio(keys)
