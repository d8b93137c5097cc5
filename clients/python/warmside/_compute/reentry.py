"""Notices a computation that asks for its own key, which would otherwise wait for itself.

A call from its own thread or task shows in a context variable. A helper thread has no such context, and looks like any
other caller. So a caller that has waited for a while checks whether the computation is in turn waiting for it.
"""

import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import suppress
from contextvars import ContextVar
from itertools import islice
from types import FrameType
from typing import Any

Name = tuple[str, str]
"""A namespace and a key."""

_MAX_ITEMS_EXAMINED = 10_000
_MEANS_OF_WAITING = ("Event", "Queue", "SimpleQueue", "Future")

_entered: ContextVar[tuple["Computation", ...]] = ContextVar("computations", default=())
_running: set["Computation"] = set()


class Computation:
    """Enter it while the caller's function runs."""

    def __init__(self, namespace: str, keys: Iterable[str]) -> None:
        self.names = {(namespace, key) for key in keys}

    def __enter__(self) -> None:
        self._frame: FrameType | None = sys._getframe(1)
        self._thread = threading.get_ident()
        self._task = _current("asyncio", "current_task")
        self._greenlet = _current("greenlet", "getcurrent")
        self._token = _entered.set((*_entered.get(), self))
        _running.add(self)

    def __exit__(self, *exception: object) -> None:
        _running.discard(self)
        self._frame = self._task = self._greenlet = None
        with suppress(ValueError):  # A coroutine that was never finished is closed in another context.
            _entered.reset(self._token)

    def holdings(self) -> set[int]:
        """The ids of the objects that the function's stack refers to."""
        held = [value for frame in self._frames() for value in _variables_of(frame)]
        if awaited := getattr(self._task, "_fut_waiter", None):
            held += [awaited, getattr(awaited, "_children", ())]
        collections = [value for value in held if type(value) in (list, tuple, set, dict)]
        return set(map(id, held)).union(*(map(id, islice(each, _MAX_ITEMS_EXAMINED)) for each in collections))

    def _frames(self) -> list[FrameType]:
        stacks = [_stack(sys._current_frames().get(self._thread)), _stack(getattr(self._greenlet, "gr_frame", None))]
        stacks.append(list(_awaited_frames(self._task.get_coro()))[::-1] if self._task else [])
        return next((stack[: stack.index(self._frame)] for stack in stacks if self._frame in stack), [])


def is_computing(name: Name) -> bool:
    """Whether the caller is itself a part of this key's computation."""
    return any(name in computation.names and computation in _running for computation in _entered.get())


def is_awaited_by(name: Name) -> bool:
    """Whether this key's computation holds this thread, its future, or a queue or an event that it has."""
    if threading.current_thread() is threading.main_thread():
        return False
    with suppress(RuntimeError):  # The other thread has moved on meanwhile.
        for computation in list(_running):
            if name in computation.names and computation._thread != threading.get_ident():
                return not computation.holdings().isdisjoint(map(id, _ways_to_wait_for_this_thread()))
    return False


def _ways_to_wait_for_this_thread() -> Iterator[Any]:
    yield threading.current_thread()
    for frame in _stack(sys._getframe()):
        for value in _variables_of(frame):
            if type(value).__name__ in _MEANS_OF_WAITING:
                yield value
            elif type(value).__name__ == "_WorkItem":  # A task of a thread pool.
                yield value.future
                for callback in value.future._done_callbacks:  # `run_in_executor` ties its own future to that one.
                    cells = getattr(callback, "__closure__", None) or ()
                    yield from (cell.cell_contents for cell in cells if hasattr(cell.cell_contents, "get_loop"))


def _variables_of(frame: FrameType) -> list[Any]:
    return [] if frame.f_locals is frame.f_globals else list(frame.f_locals.values())


def _stack(frame: FrameType | None) -> list[FrameType]:
    """From the innermost frame outwards."""
    frames = []
    while frame:
        frames.append(frame)
        frame = frame.f_back
    return frames


def _awaited_frames(coroutine: Any) -> Iterator[FrameType]:
    while frame := getattr(coroutine, "cr_frame", None):
        yield frame
        coroutine = coroutine.cr_await


def _current(module: str, getter: str) -> Any:
    with suppress(KeyError, RuntimeError):
        return getattr(sys.modules[module], getter)()
    return None
