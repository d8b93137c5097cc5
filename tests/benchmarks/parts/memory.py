"""A full sidecar's memory against its budget, also under crowds of large values, and how much of it holds values."""

import asyncio
import itertools
import os
import re
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.benchmarks.report import Score, table
from warmside import AsyncClient, Error
from warmside._local.shared_memory import MappedTable
from warmside.wire.table import value_of

MIB = 1 << 20
BUDGET = 32 * MIB
_LARGE = 256 * 1024
_MAX_EXCESS_MB = 150
_MIN_USED = 85
"""The index and the stamps take some of the budget, and a thirty-second of the rest is kept free."""
_CROWD_BUDGET = 64 * MIB
_CROWD_SECONDS = 60
_CROWDS = (
    ("64 threads read one new value of 15 MiB", "get", 64, 1, 15),
    ("64 tasks read one new value of 15 MiB", "get", 64, 1, 15),
    ("64 threads read 64 new values of 4 MiB", "get", 64, 64, 4),
    ("100 threads write 4 MiB", "set", 100, 100, 4),
    ("100 tasks write 4 MiB", "set", 100, 100, 4),
    ("100 threads write 15 MiB", "set", 100, 10, 15),
)
"""Each has its call, its callers, its keys and the MiB of a value. Threads have a connection each, as processes do."""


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
    yield from _crowds(fleet)


def _crowds(fleet):
    rows = []
    for label, call, callers, keys, mebibytes in _CROWDS:
        server, value = fleet.server(lease=3), os.urandom(mebibytes * MIB)
        sidecar, direct = fleet.sidecar(server, memory=_CROWD_BUDGET), server.client("crowd", timeout=_CROWD_SECONDS)
        cache = sidecar.client("crowd", timeout=_CROWD_SECONDS)
        for number in range(_CROWD_BUDGET // _LARGE):  # The table's pages count only once they are touched.
            cache.set(f"filler:{number}", value[:_LARGE])
        for number in range(keys if call == "get" else 0):
            direct.set(str(number), value)
        calls = [(str(number % keys), value)[: 1 if call == "get" else 2] for number in range(callers)]
        if "tasks" in label:
            outcomes = asyncio.run(_as_tasks(sidecar.address, call, calls, value))
        else:
            outcomes = _as_threads(getattr(cache, call), calls, value)
        excess = (_peak_bytes(sidecar) - _CROWD_BUDGET) / 1e6
        counts = ", ".join(f"{count} {outcome}" for outcome, count in Counter(outcomes).most_common())
        rows.append((label, counts, f"{excess:.0f} MB", f"{_peak_bytes(server) / 1e6:.0f} MB"))
        yield Score(f"Sidecar's peak beyond `--memory`: {label}", excess, "MB", at_most=_MAX_EXCESS_MB)
        direct.clear()
        sidecar.child.stop()
        server.child.stop()
    yield table(("At once", "Outcomes", "Sidecar's peak beyond its budget", "Server's peak"), rows)


def _as_threads(work, calls, value):
    def one(arguments):
        try:
            return _checked(work(*arguments), arguments, value)
        except Error as error:
            return type(error).__name__

    with ThreadPoolExecutor(len(calls)) as threads:
        return list(threads.map(one, calls))


async def _as_tasks(address, call, calls, value):
    async def one(arguments):
        try:
            return _checked(await getattr(cache, call)(*arguments), arguments, value)
        except Error as error:
            return type(error).__name__

    async with AsyncClient(address, "crowd", timeout=_CROWD_SECONDS) as cache:
        return await asyncio.gather(*map(one, calls))


def _checked(result, arguments, value):
    assert len(arguments) == 2 or result == value, "a read got another value"
    return "done"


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
