"""Timers for the sync client.

One thread waits for all of them. Most are cancelled early, and a thread for each would cost as much as a call.
"""

import contextvars
import functools
import math
import os
import threading
from collections.abc import Callable

from warmside.wire.clock import now


class Timer:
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
