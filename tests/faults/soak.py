"""`make soak`: steady work with no faults, to see whether anything grows. Usage: make soak ARGS=MINUTES"""

import io
import math
import statistics
import sys
import time
from contextlib import ExitStack, redirect_stdout, suppress

import psutil

from tests.benchmarks.report import table
from tests.faults import checker
from tests.faults.worker import FILMS
from tests.faults.world import STREAM_LIMIT, World
from tests.support.engines import Yard
from tests.support.fleet import Fleet
from tests.support.web import fetch
from warmside import Client, Error

_SAMPLE_SECONDS = 2
_MEASURES = {"own memory (MB)": 1.05, "mapped memory (MB)": math.inf, "descriptors": 1.2, "tasks": 1.2}
"""With the growth from the second quarter to the last that still counts as flat. What is mapped, which is code and
the shared table, has a fixed size, but counts only once it has been touched."""


def sample(node):
    process = psutil.Process(node.child.process.pid)
    memory = process.memory_info()
    return (memory.rss - memory.shared) / 1e6, memory.shared / 1e6, process.num_fds(), node.metric("warmside_tasks")


def fill_tables(sidecar):
    """Those of absent keys and checked URLs are bounded. The run would fill them slowly, which looks like a leak."""
    with sidecar.client("probes", timeout=60) as cache:
        for batch in range(60):
            cache.get_many(f"absent {batch} {number}" for number in range(250))
        for number in range(1000):
            url = cache.files.url(next(iter(FILMS)), count_view=False, download_as=f"film {number}")
            fetch(url, {"Range": "bytes=0-0"})


def come_and_go(address):
    """What a long run of short-lived apps would leave behind, if anything."""
    with suppress(Error), Client(address) as cache, cache.watch(), cache.events.subscribe():
        cache.files.delete(cache.files.put(f"objects/{time.time()}", bytes(100_000)).path)


def main(minutes):
    with ExitStack() as stack:
        yard = Yard(stack)
        stack.enter_context(redirect_stdout(io.StringIO()))
        world = World(stack.enter_context(Fleet(yard.postgres())), 0, 3, yard.folder(), None)
        nodes = {
            f"{node.role} {number}": node for number, node in enumerate([*world.servers, *world.sidecars], start=1)
        }
        for sidecar in world.sidecars:
            fill_tables(sidecar)
        samples, ends = {name: [] for name in nodes}, time.monotonic() + 60 * minutes
        while time.monotonic() < ends:
            for name, node in nodes.items():
                samples[name].append(sample(node))
                come_and_go(node.address)
            time.sleep(_SAMPLE_SECONDS)
        world.wait_until_well()
        operations = world.finish()
    rows, grown = [], []
    for name, taken in samples.items():
        quarter, cells = len(taken) // 4, []
        for (measure, most), series in zip(_MEASURES.items(), zip(*taken, strict=True), strict=True):
            early, late = statistics.median(series[quarter : 2 * quarter]), statistics.median(series[-quarter:])
            cells.append(f"{early:.0f}, {late:.0f}")
            grown += [f"{measure} of {name}"] * (late > most * early + 2)
        rows.append((name, *cells))
    print(table(("Medians of the second and the last quarter", *_MEASURES), rows))
    broken = {promise for promise, _ in checker.check(operations, STREAM_LIMIT)}
    print(f"\n{len(operations):,} operations. Grown: {', '.join(grown) or 'nothing'}. Violations: {broken or 'none'}")
    sys.exit(bool(grown or broken))


main(float(sys.argv[1]) if sys.argv[1:] else 20)
