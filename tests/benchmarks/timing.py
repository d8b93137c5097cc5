"""Times several pieces of work in turns, so that a noisy machine slows them all alike."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass, field

_ROUNDS = 40


@dataclass
class Case:
    name: str
    work: Callable[[str], object]
    expected: object
    calls_per_round: int
    microseconds: list[float] = field(default_factory=list)

    @property
    def p50(self):
        return statistics.median(self.microseconds)

    @property
    def p99(self):
        return statistics.quantiles(self.microseconds, n=100)[98]


def measure(cases, keys):
    """Each call is timed on its own, with the cost of reading the clock left in, and its answer is checked."""
    clock = time.perf_counter_ns
    for round_number in range(-1, _ROUNDS):
        for case in cases:
            work, timings = case.work, []
            for call in range(case.calls_per_round):
                key = keys[(round_number * case.calls_per_round + call) % len(keys)]
                started = clock()
                answer = work(key)
                timings.append((clock() - started) / 1000)
                assert answer == case.expected, f"{case.name} gave a wrong answer"
            if round_number >= 0:  # The first round only warms up.
                case.microseconds += timings
