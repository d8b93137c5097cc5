"""What a part of the benchmark yields: tables of figures, and scores against their targets."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Score:
    """A figure with a target: `at_least` or `at_most`."""

    work: str
    measured: float
    unit: str = "×"  # noqa: RUF001
    at_least: float | None = None
    at_most: float | None = None

    @property
    def margin(self):
        """1 is just on target, and more is better. A figure of 0 misses every `at_least`, however low."""
        if self.at_least is None:
            return self.at_most / self.measured if self.measured > 0 else math.inf
        if self.at_least > 0:
            return self.measured / self.at_least
        return math.inf if self.measured > 0 else 0.0

    @property
    def target(self):
        if self.at_least is None:
            return f"{self.shown(self.at_most)} or less"
        return f"{self.shown(self.at_least)} or more" if self.at_least > 0 else f"more than {self.shown(0)}"

    def shown(self, number):
        return f"{float(f'{number:.3g}'):,g}{' ' if self.unit.isalpha() else ''}{self.unit}".strip()

    def row(self):
        return self.work, self.shown(self.measured), self.target, "met" if self.margin >= 1 else "**missed**"


def table(header, rows):
    lines = (header, ["---"] * len(header), *rows)
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def table_of(scores):
    return table(("Work", "Measured", "Target", "Verdict"), [score.row() for score in scores])
