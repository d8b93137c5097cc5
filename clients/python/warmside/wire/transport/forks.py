"""Keeps clients usable on both sides of a fork."""

import os
import weakref
from typing import Protocol


class ForkAware(Protocol):
    def after_fork(self) -> None: ...


_watchers: "weakref.WeakSet[ForkAware]" = weakref.WeakSet()
_pid = os.getpid()


def watch(watcher: ForkAware) -> None:
    _watchers.add(watcher)


def notice_fork() -> None:
    """Also called before each RPC, because some servers (uWSGI) fork without running Python's hooks."""
    global _pid
    if _pid != os.getpid():
        _pid = os.getpid()
        for watcher in list(_watchers):
            watcher.after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=notice_fork)
