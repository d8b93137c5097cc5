"""Notices a computation that asks for its own key, which would otherwise wait for itself.

It sees the computation's own thread or task, and any other that was given its context.
"""

from collections.abc import Iterable
from contextlib import suppress
from contextvars import ContextVar

Name = tuple[str, str]
"""A namespace and a key."""

_entered: ContextVar[tuple["Computation", ...]] = ContextVar("computations", default=())


class Computation:
    """Enter it while the caller's function runs."""

    def __init__(self, namespace: str, keys: Iterable[str]) -> None:
        self.names = {(namespace, key) for key in keys}
        self.is_running = False
        """A task that the function has started keeps the context after the function has returned."""

    def __enter__(self) -> None:
        self._token = _entered.set((*_entered.get(), self))
        self.is_running = True

    def __exit__(self, *exception: object) -> None:
        self.is_running = False
        with suppress(ValueError):  # A coroutine that was never finished is closed in another context.
            _entered.reset(self._token)


def is_computing(name: Name) -> bool:
    """Whether the caller is itself a part of this key's computation."""
    return any(computation.is_running and name in computation.names for computation in _entered.get())
