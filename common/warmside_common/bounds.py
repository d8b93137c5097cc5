"""Bounds on what is under way. Beyond one, the answer is a refusal, and never a longer queue."""

from warmside.errors import Overloaded


class Bound:
    """`with bound:` takes one of it for the block."""

    def __init__(self, most: int, what: str, refusal: type[Overloaded] = Overloaded) -> None:
        self._refusal = refusal
        self._most = most
        self._what = what
        self.taken = 0

    def __enter__(self) -> None:
        self.take(1)

    def __exit__(self, *exception: object) -> None:
        self.taken -= 1

    def check(self, amount: int) -> None:
        if self.taken + amount > self._most:
            raise self._refusal(f"the limit of {self._most:,} {self._what} at a time is reached")

    def take(self, amount: int) -> None:
        self.check(amount)
        self.taken += amount

    def give_back(self, amount: int) -> None:
        self.taken -= amount
