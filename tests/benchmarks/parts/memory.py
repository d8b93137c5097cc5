"""A full sidecar's memory against its budget, and how much of the budget holds large values after small ones."""

import itertools
import re
from pathlib import Path

from tests.benchmarks.report import Score, table
from warmside._local.shared_memory import MappedTable
from warmside.wire.table import value_of

MIB = 1 << 20
BUDGET = 32 * MIB
_LARGE = 256 * 1024
_MAX_EXCESS_MB = 150
_MIN_USED = 85
"""The index and the stamps take some of the budget, and a thirty-second of the rest is kept free."""


def run(fleet, budget=BUDGET):
    server, rows = fleet.server(lease=3), []
    for label, size in (("100-byte", 100), ("1 KiB", 1024)):
        sidecar = fleet.sidecar(server, memory=budget)
        cache = sidecar.client(f"values-{size}", timeout=30)
        steps = [(f"{label} values", size)] + [(f"{label}, then 256 KiB values", _LARGE)] * (size == 100)
        for work, value_size in steps:
            held = _in_memory(sidecar, cache, _fill(sidecar, cache, value_size, budget), value_size)
            excess = (_peak_bytes(sidecar) - budget) / 1e6
            used, payload = 100 * cache.stats().used_bytes / budget, 100 * held * value_size / budget
            rows.append((work, f"{held:,}", f"{used:.1f}%", f"{payload:.1f}%", f"{excess:.0f} MB"))
            yield Score(f"Sidecar's peak beyond `--memory`: {work}", excess, "MB", at_most=_MAX_EXCESS_MB)
            if value_size == _LARGE:
                yield Score("Budget that holds 256 KiB values after small ones", payload, "%", at_least=_MIN_USED)
        sidecar.child.stop()
    header = f"A full sidecar of {budget // MIB} MiB", "Held", "Budget in records", "In these values", "Peak beyond it"
    yield table(header, rows)


def _value(key, size):
    return key.encode().ljust(size, b".")


def _fill(sidecar, cache, size, budget):
    """Write a tenth more than fits, and return the keys. A first read confirms a copy, and a second is a hit."""
    fits, keys = min(cache.stats().max_size, budget // size), []
    names = (f"{size}:{number:08}" for number in itertools.count())
    before = sidecar.metric('warmside_evictions_total{tier="memory"}')
    while len(keys) < 1.1 * fits:
        batch = {key: _value(key, size) for key in itertools.islice(names, min(1000, 2 * MIB // size))}
        cache.set_many(batch)
        for _ in range(2):
            assert cache.get_many(list(batch)) == batch
        keys += batch
    assert sidecar.metric('warmside_evictions_total{tier="memory"}') > before, "the sidecar never filled up"
    return keys


def _in_memory(sidecar, cache, keys, size):
    """How many of the keys the shared table has. Reading it directly fetches none of the others."""
    find, held = MappedTable(sidecar.address, cache.namespace).find, 0
    for key in keys:
        if record := find(key):
            assert value_of(record) == _value(key, size)
            held += 1
    assert held, "nothing can be read from the table"
    return held


def _peak_bytes(sidecar):
    """The kernel's high-water mark of the resident set, which includes the mapped table."""
    status = Path(f"/proc/{sidecar.child.process.pid}/status").read_text()
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", status)[1])
