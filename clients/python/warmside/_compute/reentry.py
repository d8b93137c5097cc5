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
_MODULES_THAT_WAIT = ("threading", "queue", "concurrent.futures._base")
_MEANS_OF_WAITING = ("Event", "Queue", "SimpleQueue", "Future")

_entered: ContextVar[tuple["Computation", ...]] = ContextVar("computations", default=())
_running: set["Computation"] = set()


class Computation:
    """Enter it while the caller's function runs."""

    def __init__(self, namespace: str, keys: Iterable[str]) -> None:
        self.names = {(namespace, key) for key in keys}

    def __enter__(self) -> None:
        self._frame: FrameType | None = sys._getframe(1)
        self.thread = threading.get_ident()
        self.task = _current("asyncio", "current_task")
        self._greenlet = _current("greenlet", "getcurrent")
        self._token = _entered.set((*_entered.get(), self))
        _running.add(self)

    def __exit__(self, *exception: object) -> None:
        _running.discard(self)
        self._frame = self.task = self._greenlet = None
        with suppress(ValueError):  # A coroutine that was never finished is closed in another context.
            _entered.reset(self._token)

    def frames(self) -> list[FrameType]:
        """The stack of the caller's function."""
        stacks = [_stack(sys._current_frames().get(self.thread)), _stack(getattr(self._greenlet, "gr_frame", None))]
        stacks.append(list(_awaited_frames(self.task.get_coro()))[::-1] if self.task else [])
        return next((stack[: stack.index(self._frame)] for stack in stacks if self._frame in stack), [])


def is_computing(name: Name) -> bool:
    """Whether the caller is itself a part of this key's computation."""
    return any(name in computation.names and computation in _running for computation in _entered.get())


def is_awaited_by(name: Name) -> bool:
    """Whether this key's computation waits for this thread, perhaps through other threads and tasks."""
    if threading.current_thread() is threading.main_thread():
        return False
    with suppress(RuntimeError, ValueError):  # The other thread has moved on meanwhile.
        for computation in list(_running):
            if name in computation.names and computation.thread != threading.get_ident():
                return threading.get_ident() in _awaited_threads(computation)
    return False


def _awaited_threads(computation: Computation) -> set[int]:
    tops = sys._current_frames()
    others = {
        thread: _stack(tops.get(thread.ident or 0))
        for thread in threading.enumerate()
        if thread is not threading.main_thread()
    }
    held = _holdings(computation.frames(), getattr(computation.task, "_fut_waiter", None))
    awaited: set[int] = set()
    while found := [thread for thread, stack in others.items() if not held.isdisjoint(_handles_of(thread, stack))]:
        for thread in found:
            awaited.add(thread.ident or 0)
            stack = others.pop(thread)
            held |= _holdings(
                [frame for frame in stack if frame.f_globals.get("__name__") in _MODULES_THAT_WAIT][:3], None
            )
    return awaited


def _holdings(frames: list[FrameType], awaited: Any) -> set[object]:
    """The ids of the objects that a stack refers to, with those behind its collections, futures and tasks."""
    held: set[object] = set()
    pending = [awaited, *(value for frame in frames for value in _variables_of(frame))]
    while pending and len(held) < _MAX_ITEMS_EXAMINED:
        if id(value := pending.pop()) in held:
            continue
        held.add(id(value))
        kind = type(value)
        if kind in (list, tuple, set, dict):
            pending += [item for item in islice(value, _MAX_ITEMS_EXAMINED) if type(item).__module__ != "builtins"]
        elif kind.__name__ in ("ApplyResult", "MapResult", "IMapIterator"):  # Of `multiprocessing`'s thread pool.
            held.add(("job", value._job))
        elif hasattr(kind, "get_loop"):
            pending += [getattr(value, "_fut_waiter", None), getattr(value, "_children", None)]
            coroutine = value.get_coro() if hasattr(kind, "get_coro") else None
            pending += [each for frame in _awaited_frames(coroutine) for each in _variables_of(frame)]
    return held


def _handles_of(thread: threading.Thread, stack: list[FrameType]) -> Iterator[object]:
    """The ids of the things through which another thread can wait for this one."""
    yield id(thread)
    for frame in stack:
        if frame.f_globals.get("__name__") == "multiprocessing.pool":
            yield "job", frame.f_locals.get("job")
        elif frame.f_globals.get("__name__") == "concurrent.futures.thread":
            if future := getattr(frame.f_locals.get("self"), "future", None):
                yield id(future)
                for callback in future._done_callbacks:  # `run_in_executor` ties its own future to that one.
                    cells = getattr(callback, "__closure__", None) or ()
                    yield from (id(cell.cell_contents) for cell in cells if hasattr(cell.cell_contents, "get_loop"))
        elif thread is threading.current_thread() and frame.f_globals.get("__name__") != "threading":
            yield from (id(value) for value in _variables_of(frame) if type(value).__name__ in _MEANS_OF_WAITING)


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
