"""Tracks requests in flight, and whether their replies are still valid. No I/O.

* A reply is kept only if nothing has invalidated its key or its tags since the request was sent.
* Only the newest request for a key may keep it, because its registration replaces the older ones.
* A later reader may share a fetch only while its reply is sure to be kept.
* A fetch that overlaps a write from this host may read either value. The server sends a writer no invalidation for its
  own write, so such a reply is neither kept nor shared.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

T = TypeVar("T")


@dataclass(eq=False, slots=True)
class Flight(Generic[T]):
    namespace: str
    keys: Sequence[str]
    writing: bool
    result: T | None = None
    void: bool = False
    void_tags: set[str] = field(default_factory=set)


class Flights(Generic[T]):
    def __init__(self) -> None:
        self._all: set[Flight[T]] = set()
        self._trusted: dict[tuple[str, str], Flight[T]] = {}
        self._writes: dict[tuple[str, str], int] = {}

    def begin(self, namespace: str, keys: Sequence[str], *, writing: bool = False) -> Flight[T]:
        flight: Flight[T] = Flight(namespace, keys, writing)
        self._all.add(flight)
        for key in keys:
            name = namespace, key
            if name in self._writes:
                self._trusted.pop(name, None)
            else:
                self._trusted[name] = flight
            if writing:
                self._writes[name] = self._writes.get(name, 0) + 1
        return flight

    def shareable(self, namespace: str, key: str) -> T | None:
        flight = self._trusted.get((namespace, key))
        return flight.result if flight and not (flight.writing or flight.void or flight.void_tags) else None

    def may_keep(self, flight: Flight[T], key: str, tags: Iterable[str] = ()) -> bool:
        trusted = self._trusted.get((flight.namespace, key)) is flight
        return trusted and not flight.void and flight.void_tags.isdisjoint(tags)

    def end(self, flight: Flight[T]) -> None:
        self._all.remove(flight)
        for key in flight.keys:
            name = flight.namespace, key
            if self._trusted.get(name) is flight:
                del self._trusted[name]
            if flight.writing and (others := self._writes.pop(name) - 1):
                self._writes[name] = others

    def void_key(self, namespace: str, key: str) -> None:
        self._trusted.pop((namespace, key), None)

    def void_tag(self, namespace: str, tag: str) -> None:
        for flight in self._all:
            if flight.namespace == namespace:
                flight.void_tags.add(tag)

    def void_all(self, namespace: str | None = None) -> None:
        for flight in self._all:
            if namespace in (None, flight.namespace):
                flight.void = True
