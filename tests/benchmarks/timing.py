"""Times several pieces of work in turns, so that a noisy machine slows them all alike."""

import asyncio
import statistics
from collections.abc import Callable
from dataclasses import dataclass, field
from time import perf_counter_ns

import psutil

from tests.benchmarks.report import table


@dataclass
class Case:
    name: str
    work: Callable[[str], object]
    expected: Callable[[str], object]
    calls_per_round: int
    prepare: Callable[[list[str]], object] = lambda keys: None
    """Runs before each round, untimed, with the round's keys."""
    loop: asyncio.AbstractEventLoop | None = None
    """With one, `work` is awaited in it."""
    is_peer: bool = False
    microseconds: list[float] = field(default_factory=list)

    @property
    def p50(self):
        return statistics.median(self.microseconds)

    @property
    def p99(self):
        return statistics.quantiles(self.microseconds, n=100)[98]


def measure(cases, keys, rounds=30):
    """Each call is timed on its own, with the cost of reading the clock left in, and its answer is checked."""
    for number in range(-1, rounds):
        for case in cases:
            first = number * case.calls_per_round
            some = [keys[at % len(keys)] for at in range(first, first + case.calls_per_round)]
            case.prepare(some)
            timings = case.loop.run_until_complete(_await_each(case, some)) if case.loop else _call_each(case, some)
            if number >= 0:  # The first round only warms up.
                case.microseconds += [nanoseconds / 1000 for nanoseconds in timings]


def _call_each(case, keys):
    work, timings = case.work, []
    for key in keys:
        started = perf_counter_ns()
        answer = work(key)
        timings.append(perf_counter_ns() - started)
        assert answer == case.expected(key), f"{case.name} gave a wrong answer"
    return timings


async def _await_each(case, keys):
    work, timings = case.work, []
    for key in keys:
        started = perf_counter_ns()
        answer = await work(key)
        timings.append(perf_counter_ns() - started)
        assert answer == case.expected(key), f"{case.name} gave a wrong answer"
    return timings


def median_rates(works, rounds):
    """Lets functions that each measure a rate take turns."""
    rates = [[work() for work in works] for _ in range(rounds)]
    return [statistics.median(each) for each in zip(*rates, strict=True)]


@dataclass
class Timings:
    """Cases that make a table, and a part of the chart."""

    title: str
    cases: list[Case]
    yardstick: Case | None = None

    def __str__(self):
        header = [self.title, "p50 (µs)", "p99 (µs)"]
        rows = [[case.name, f"{case.p50:,.1f}", f"{case.p99:,.1f}"] for case in self.cases]
        if self.yardstick:
            header.append("p50, in GETs")
            rows = [[*row, f"{case.p50 / self.yardstick.p50:.1f}"] for row, case in zip(rows, self.cases, strict=True)]
        return table(header, rows)


def processor_seconds(nodes):
    return sum(sum(psutil.Process(node.child.process.pid).cpu_times()[:2]) for node in nodes)
