"""Bounds on what is under way. Beyond one, the answer is a refusal, and never a longer queue."""

from collections.abc import Iterator
from contextlib import contextmanager

from warmside.errors import Overloaded


class Bound:
    """`with bound:` takes one of it, and `with bound.taking(n):` several."""

    def __init__(self, most: int, what: str, refusal: type[Overloaded] = Overloaded) -> None:
        self._refusal = refusal
        self._most = most
        self._what = what
        self.taken = 0

    def __enter__(self) -> None:
        self._take(1)

    def __exit__(self, *exception: object) -> None:
        self.taken -= 1

    @contextmanager
    def taking(self, amount: int) -> Iterator[None]:
        self._take(amount)
        try:
            yield
        finally:
            self.taken -= amount

    def _take(self, amount: int) -> None:
        if self.taken + amount > self._most:
            raise self._refusal(f"the limit of {self._most:,} {self._what} at a time is reached")
        self.taken += amount
