"""Calls that leave the host, beside the last release and redis.asyncio. They take turns, because speed varies."""

import json
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

from tests.benchmarks.report import Score, table
from tests.benchmarks.timing import median_rates, processor_seconds
from tests.support.command import ROOT, output
from tests.support.command import run as execute
from tests.support.fleet import Fleet

_RELEASE = "a7fb607"
_CALLS = 8192
_ROUNDS = 5
_IDLE_PROCESSOR_SHARE = 0.1


class _Side:
    """One release's daemons, and a process with its client."""

    def __init__(self, stack, postgres, python, servers):
        self.fleet = fleet = stack.enter_context(Fleet(postgres))
        fleet.python = python
        self.servers = fleet.servers(*[{}] * servers, lease=3)
        self.sidecars = fleet.sidecars(*self.servers, memory="256MiB")
        self.hosts = [str(sidecar.address) for sidecar in self.sidecars]
        self.ends = self.hosts[0], self.servers[0].address
        command = [python, Path(__file__).parents[1] / "load.py"]
        self._load = stack.enter_context(
            subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        )
        stack.callback(self._load.kill)

    def turn(self, *call):
        """Its figure. It returns once the daemons have done what they had put off, such as writing to the SSD."""
        print(json.dumps(call), file=self._load.stdin, flush=True)
        figure = json.loads(self._load.stdout.readline())
        while True:
            before = processor_seconds(self.sidecars)
            time.sleep(0.3)
            if processor_seconds(self.sidecars) - before < 0.3 * _IDLE_PROCESSOR_SHARE:
                return figure

    def microseconds_for_each(self, nodes, *call):
        before = processor_seconds(nodes)
        self.turn(*call, _CALLS)
        return 1e6 * (processor_seconds(nodes) - before) / _CALLS


def run(fleet):
    output(execute("make", f"build/release-{_RELEASE}/.installed", cwd=ROOT, seconds=600))
    pythons, rows = (sys.executable, ROOT / f"build/release-{_RELEASE}/bin/python"), []
    sides = [_Side(fleet.stack, fleet.postgres, python, servers=1) for python in pythons]

    def compare(name, work, *peers):
        figures = median_rates([*(partial(work, side) for side in sides), *peers], _ROUNDS)
        rows.append([name, *(f"{figure:,.0f}" for figure in figures), *[""] * (3 - len(figures))])
        return figures

    def in_redis(is_write):
        return partial(sides[0].turn, "redis_calls", fleet.valkey.url, is_write, 64, _CALLS)

    scores = []
    for name, work, is_write, target in (
        ("writers", lambda side: side.turn("async_writes", side.hosts, 64, _CALLS), True, 0.8),
        ("readers from Redis", lambda side: side.turn("async_reads", *side.ends, 64, _CALLS), False, 0.9),
    ):
        ours, _, theirs = compare(f"64 async {name} (calls a second)", work, in_redis(is_write))
        scores.append(Score(f"64 async {name}: rate against redis.asyncio", ours / theirs, at_least=target))
    ours, released = compare(
        "16 sync processes that write (calls a second)",
        lambda side: side.turn("write_in_processes", side.hosts[0], 16, _CALLS // 2),
    )
    scores.append(Score("16 sync processes that write: rate against the release", ours / released, at_least=1.5))

    def cost(name, work, target):
        ours, released = compare(f"{name} (µs)", work)
        scores.append(Score(f"{name}, against the release", ours / released, at_most=target))

    cost(
        "A sidecar's processor time for each key of a `set_many` of 64",
        lambda side: side.microseconds_for_each(side.sidecars, "write_batches", side.hosts[0], 64),
        0.6,
    )
    for name, call, target in (
        ("One read from Redis", "read", 0.85),
        ("One write", "write", 0.85),
        ("`get_or_compute` that computes", "compute", 0.7),
    ):
        cost(name, lambda side, call=call: side.turn("median_microseconds", *side.ends, call, 500), target)
    for node in (node for side in sides for node in (*side.sidecars, *side.servers)):
        node.child.stop()
    sides = [_Side(fleet.stack, fleet.postgres, python, servers=4) for python in pythons]
    cost(
        "Four servers' processor time for a write under 512 writers",
        lambda side: side.microseconds_for_each(side.servers, "async_writes", side.hosts, 512),
        0.5,
    )
    yield table(("1 KiB, with the SSD on", "Now", f"Release {_RELEASE}", "redis.asyncio"), rows)
    yield from scores
