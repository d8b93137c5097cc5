"""A result that a callback delivers later. Unlike a future, it passes the result on without a loop iteration."""

import asyncio
from collections.abc import Callable, Coroutine, Generator
from functools import partial
from typing import Any, Generic, TypeVar, cast

from warmside.errors import OutcomeUnknown
from warmside_common.tasks import Tasks, resolve

T = TypeVar("T")
U = TypeVar("U")


class Deferred(Generic[T]):
    """It has one receiver, which sets `receive` or awaits it in the loop iteration that created it."""

    __slots__ = ("_steps", "_task", "receive")

    def __init__(self) -> None:
        self.receive: Callable[[Any], object] = _ignore
        """Gets the result, or the exception."""
        self._steps: list[Callable[[Any], Any]] = []
        self._task: asyncio.Task[T] | None = None

    @classmethod
    def of(cls, work: Coroutine[Any, Any, T], tasks: Tasks) -> "Deferred[T]":
        deferred = cls()
        deferred._task = tasks.start(work)
        deferred._task.add_done_callback(deferred._settle_as)
        return deferred

    def then(self, step: Callable[[T], U]) -> "Deferred[U]":
        """Pass the result through `step`."""
        self._steps.append(step)
        return cast("Deferred[U]", self)

    def settle(self, outcome: T | BaseException) -> None:
        if not isinstance(outcome, BaseException):
            try:
                for step in self._steps:
                    outcome = step(outcome)
            except Exception as error:
                outcome = error
        self.receive(outcome)

    def cancel(self) -> None:
        """Cancel the task behind it. A request that has been sent continues."""
        if self._task:
            self._task.cancel()

    def __await__(self) -> Generator[Any, None, T]:
        future: asyncio.Future[T | Exception] = asyncio.Future()
        self.receive = partial(resolve, future)
        try:
            outcome = yield from future
        except asyncio.CancelledError:
            self.cancel()
            raise
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    def _settle_as(self, task: asyncio.Task[T]) -> None:
        self.settle(OutcomeUnknown("the call was cut short") if task.cancelled() else task.exception() or task.result())


def _ignore(outcome: object) -> None:
    pass
