"""A result that a callback delivers later. Unlike a future, it passes the result on without a loop iteration."""

import asyncio
from collections.abc import Callable, Coroutine, Generator
from functools import partial
from typing import Any, Generic, TypeVar, cast

from warmside.errors import OutcomeUnknown
from warmside_common.tasks import Tasks, resolve

T = TypeVar("T")
U = TypeVar("U")

_UNSETTLED = object()


class Deferred(Generic[T]):
    """It has one receiver, which calls `deliver_to` or awaits it."""

    __slots__ = ("_outcome", "_receive", "_steps", "cancel")

    def __init__(self, outcome: Any = _UNSETTLED) -> None:
        self.cancel: Callable[[], object] = _ignore
        """The receiver calls this if it goes away. A request that has been sent continues."""
        self._outcome = outcome
        self._receive: Callable[[Any], object] | None = None
        self._steps: list[Callable[[Any], Any]] = []

    @classmethod
    def of(cls, work: Coroutine[Any, Any, T], tasks: Tasks) -> "Deferred[T]":
        deferred, task = cls(), tasks.start(work)
        task.add_done_callback(deferred._settle_as)
        deferred.cancel = task.cancel
        return deferred

    def then(self, step: Callable[[T], U]) -> "Deferred[U]":
        """Pass the result through `step`."""
        self._steps.append(step)
        return cast("Deferred[U]", self)

    def deliver_to(self, receive: Callable[[Any], object]) -> None:
        """`receive` gets the result, or the exception. It is called at once if that is already known."""
        self._receive = receive
        if self._outcome is not _UNSETTLED:
            self.settle(self._outcome)

    def settle(self, outcome: T | BaseException) -> None:
        if self._receive is None:
            self._outcome = outcome
            return
        if not isinstance(outcome, BaseException):
            try:
                for step in self._steps:
                    outcome = step(outcome)
            except Exception as error:
                outcome = error
        # These lead back to the objects that hold this one. Without cycles, a large value is freed at once.
        receive, self._receive, self.cancel = self._receive, _ignore, _ignore
        self._steps.clear()
        receive(outcome)

    def __await__(self) -> Generator[Any, None, T]:
        future: asyncio.Future[T | Exception] = asyncio.Future()
        self.deliver_to(partial(resolve, future))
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


def _ignore(outcome: object = None) -> None:
    pass
