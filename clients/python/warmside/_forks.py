"""Keeps clients usable on both sides of a fork."""

import os
import weakref
from importlib import import_module
from typing import Protocol


class ForkAware(Protocol):
    def after_fork(self) -> None: ...


_watchers: "weakref.WeakSet[ForkAware]" = weakref.WeakSet()
_pid = os.getpid()
_late_imports: list[str] = []


def watch(watcher: ForkAware) -> None:
    _watchers.add(watcher)


def import_before_forking(*modules: str) -> None:
    """For modules that calls import. A child would wait for ever on an import that another thread had begun."""
    _late_imports.extend(modules)


def _finish_imports() -> None:
    for module in _late_imports:
        import_module(module)


def notice_fork() -> None:
    """Also called before each RPC, because some servers (uWSGI) fork without running Python's hooks."""
    global _pid
    if _pid != os.getpid():
        _pid = os.getpid()
        for watcher in list(_watchers):
            watcher.after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_finish_imports, after_in_child=notice_fork)
