"""Limits on work in flight. A call beyond a limit is refused, and never queued."""

from warmside.errors import Overloaded


class Bound:
    """`with bound:` takes one unit for the block."""

    def __init__(self, maximum: int, what: str, refusal: type[Overloaded] = Overloaded) -> None:
        self._refusal = refusal
        self._maximum = maximum
        self._what = what
        self.taken = 0

    def __enter__(self) -> None:
        self.take(1)

    def __exit__(self, *exception: object) -> None:
        self.taken -= 1

    def check(self, amount: int) -> None:
        if self.taken + amount > self._maximum:
            raise self._refusal(f"the limit of {self._maximum:,} {self._what} at a time is reached")

    def take(self, amount: int) -> None:
        self.check(amount)
        self.taken += amount

    def give_back(self, amount: int) -> None:
        self.taken -= amount
