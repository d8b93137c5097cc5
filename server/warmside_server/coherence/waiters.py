"""Wakes the callers that wait for another caller's computation."""

import asyncio
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from warmside.v1 import link_pb2 as pb

_ABOUT_ANY_KEY = (pb.CHANGE_KIND_TAG, pb.CHANGE_KIND_CLEARED, pb.CHANGE_KIND_MOVED)


class Waiters:
    def __init__(self) -> None:
        self._by_name: dict[tuple[str, str | None], set[asyncio.Event]] = {}
        """By namespace and key. Each event is also listed under the key None."""

    @contextmanager
    def listening(self, namespace: str, keys: Sequence[str]) -> Iterator[asyncio.Event]:
        """Yields an event that is set when one of the keys may have been filled, or its claim has ended."""
        woken = asyncio.Event()
        names = [(namespace, key) for key in {None, *keys}]
        for name in names:
            self._by_name.setdefault(name, set()).add(woken)
        try:
            yield woken
        finally:
            for name in names:
                self._by_name[name].remove(woken)
                if not self._by_name[name]:
                    del self._by_name[name]

    def wake(self, changes: Sequence[pb.Change]) -> None:
        for change in changes if self._by_name else ():
            for woken in self._concerned(change):
                woken.set()

    def _concerned(self, change: pb.Change) -> Iterable[asyncio.Event]:
        if change.kind == pb.CHANGE_KIND_ANYTHING:
            return (woken for events in self._by_name.values() for woken in events)
        return self._by_name.get((change.namespace, None if change.kind in _ABOUT_ANY_KEY else change.name), ())
