"""The I/O of the sync client. `_asyncio_io` has the same functions for the async client."""

import contextvars
import functools
import inspect
import io
import math
import os
import threading
import time
from collections.abc import Callable
from typing import Annotated, Any, TypeVar

from warmside.errors import InvalidArgument
from warmside.wire.clock import now
from warmside.wire.transport.blocking import Channel as Channel
from warmside.wire.transport.blocking import Stream as Stream

_T = TypeVar("_T")

Outcome = Annotated[_T, "What a caller's function returns"]
Job = threading.Thread
FileBase = io.BufferedIOBase
each = iter
open_file = open
CANCELLATIONS: tuple[type[BaseException], ...] = ()


def current_loop() -> object:
    return None


def sleep(seconds: float) -> None:
    time.sleep(seconds)  # Looked up now, because gevent may have patched it since the import.


def opener(method: _T) -> _T:
    return method


def outcome(returned: Any) -> Any:
    """The result of a caller's function."""
    if inspect.iscoroutine(returned):
        returned.close()
        raise InvalidArgument("an async function needs AsyncClient")
    return returned


def blocking(function: Callable[..., Any], *arguments: object) -> Any:
    """Call a function that may wait for a disk."""
    return outcome(function(*arguments))


def start(work: Callable[[], Any], *, daemon: bool = False) -> Job:
    """Run in the background. The process waits for it before it exits, unless it is a daemon."""
    job = threading.Thread(target=contextvars.copy_context().run, args=[work], name="warmside", daemon=daemon)
    job.start()
    return job


start_in_thread = start


def let_others_run() -> None:
    pass


def see_through(work: Callable[[], Any], seconds: float) -> None:
    """Run in the background, and wait for it for that long. It goes on even if the caller is interrupted."""
    try:
        job = start(work, daemon=True)
    except RuntimeError:  # The process can start no more threads.
        work()
    else:
        job.join(seconds)


def let_loop_end() -> None:
    pass


def when_done(job: Job, callback: Callable[[], object]) -> None:
    pass


def was_interrupted(job: Job) -> bool:
    return False


def is_done(job: Job) -> bool:
    return not job.is_alive()


def finish(job: Job) -> None:
    if job is not threading.current_thread():
        job.join()


class Signal:
    """One thread waits for another."""

    def __init__(self) -> None:
        self._sent = threading.Event()
        self.send = self._sent.set

    def wait(self, seconds: float) -> None:
        self._sent.wait(seconds)


class Timer:
    """Runs `work` in the background after a delay, unless it is cancelled first."""

    def __init__(self, seconds: float, work: Callable[[], object]) -> None:
        self.due = now() + seconds
        self._context = contextvars.copy_context()
        self._work = work
        self._waiting = _waiting_in(os.getpid())
        self._waiting.add(self)

    def cancel(self) -> None:
        self._waiting.timers.discard(self)

    def fire(self) -> None:
        try:
            threading.Thread(target=self._context.run, args=[self._work], name="warmside", daemon=True).start()
        except RuntimeError:  # The process can start no more threads.
            self._context.run(self._work)


class _Waiting:
    """One thread for all timers. Most are cancelled early, and a thread for each would cost as much as a call."""

    def __init__(self) -> None:
        self.timers: set[Timer] = set()
        self._changed = threading.Condition()
        self._wakes_at = math.inf
        """Infinite while there is no thread."""

    def add(self, timer: Timer) -> None:
        with self._changed:
            self.timers.add(timer)
            if self._wakes_at == math.inf:
                threading.Thread(target=self._wait, name="warmside", daemon=True).start()
            if timer.due < self._wakes_at:
                self._wakes_at = timer.due
                self._changed.notify()

    def _wait(self) -> None:
        while True:
            with self._changed:
                timers, time = list(self.timers), now()
                self._wakes_at = min((timer.due for timer in timers), default=math.inf)
                if not timers:
                    return
                if not (due := [timer for timer in timers if timer.due <= time]):
                    self._changed.wait(self._wakes_at - time)
                self.timers.difference_update(due)
            for timer in due:
                timer.fire()


@functools.lru_cache(maxsize=1)
def _waiting_in(pid: int) -> _Waiting:
    """The timers of one process. Made on first use, because gevent may patch `threading` after the import."""
    return _Waiting()
