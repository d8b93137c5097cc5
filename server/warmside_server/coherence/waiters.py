"""Wakes the callers that wait for another caller's computation, and only those whom a change concerns."""

import asyncio
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager

from warmside.v1 import link_pb2 as pb

_KEY, _TAG, _NAMESPACE = range(3)
_Topic = tuple[int, str, str]
"""One of those kinds, a namespace, and a key or a tag."""


class Waiters:
    def __init__(self) -> None:
        self._by_topic: dict[_Topic, set[asyncio.Event]] = {}
        self._tag_notes: dict[object, tuple[str, set[str]]] = {}

    @contextmanager
    def listening(self, namespace: str, keys: Sequence[str]) -> Iterator[asyncio.Event]:
        """Yields an event that is set when one of the keys may have been written, or its claim has been released."""
        woken = asyncio.Event()
        with self._subscribed(woken, {(_NAMESPACE, namespace, ""), *((_KEY, namespace, key) for key in keys)}):
            yield woken

    def listening_to_tags(self, woken: asyncio.Event, namespace: str, tags: set[str]) -> AbstractContextManager[None]:
        return self._subscribed(woken, {(_TAG, namespace, tag) for tag in tags})

    @contextmanager
    def noting_tags(self, namespace: str) -> Iterator[set[str]]:
        """Yields the tags that are invalidated meanwhile, for a caller that does not yet know which ones concern it."""
        self._tag_notes[name := object()] = namespace, (tags := set[str]())
        try:
            yield tags
        finally:
            del self._tag_notes[name]

    def wake(self, changes: Sequence[pb.Change]) -> None:
        for change in changes if self._by_topic else ():
            for woken in self._concerned(change):
                woken.set()
            if change.kind == pb.CHANGE_KIND_TAG:
                for namespace, tags in self._tag_notes.values():
                    if namespace == change.namespace:
                        tags.add(change.name)

    @contextmanager
    def _subscribed(self, woken: asyncio.Event, topics: set[_Topic]) -> Iterator[None]:
        for topic in topics:
            self._by_topic.setdefault(topic, set()).add(woken)
        try:
            yield
        finally:
            for topic in topics:
                self._by_topic[topic].remove(woken)
                if not self._by_topic[topic]:
                    del self._by_topic[topic]

    def _concerned(self, change: pb.Change) -> Iterable[asyncio.Event]:
        match change.kind:
            case pb.CHANGE_KIND_ANYTHING:
                return (woken for events in self._by_topic.values() for woken in events)
            case pb.CHANGE_KIND_CLEARED | pb.CHANGE_KIND_MOVED:
                topic = _NAMESPACE, change.namespace, ""
            case kind:
                topic = _TAG if kind == pb.CHANGE_KIND_TAG else _KEY, change.namespace, change.name
        return self._by_topic.get(topic, ())
