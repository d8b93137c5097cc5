"""Keeps clients usable on both sides of a fork."""

import os
import threading
import weakref
from typing import Protocol

_LONGEST_WAIT_SECONDS = 2.0


class ForkAware(Protocol):
    def after_fork(self) -> None: ...


class CallGate:
    """Holds a fork back until no thread is in a call, for gRPC cannot hand a busy state to a child."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._changed = threading.Condition()
        self._calls = 0
        self._forks = 0

    def __enter__(self) -> None:
        with self._changed:
            while self._forks:
                self._changed.wait()
            self._calls += 1

    def __exit__(self, *exception: object) -> None:
        with self._changed:
            self._calls -= 1
            if self._forks:
                self._changed.notify_all()

    def close(self) -> None:
        with self._changed:
            self._forks += 1
            self._changed.wait_for(lambda: not self._calls, _LONGEST_WAIT_SECONDS)

    def open(self) -> None:
        with self._changed:
            self._forks -= 1
            self._changed.notify_all()


gate = CallGate()
_watchers: "weakref.WeakSet[ForkAware]" = weakref.WeakSet()
_pid = os.getpid()


def watch(watcher: ForkAware) -> None:
    _watchers.add(watcher)


def notice_fork() -> None:
    """Also called before each RPC, because some servers (uWSGI) fork without running Python's hooks."""
    global _pid
    if _pid != os.getpid():
        _pid = os.getpid()
        gate.reset()
        for watcher in list(_watchers):
            watcher.after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=gate.close, after_in_parent=gate.open, after_in_child=notice_fork)
