"""A small map that forgets."""

import math
from collections import OrderedDict
from typing import Generic, TypeVar

from warmside.wire.clock import now

K = TypeVar("K")
V = TypeVar("V")


class Recent(Generic[K, V]):
    """Keeps the `most` last used values, each for `seconds` after it was put."""

    def __init__(self, most: int, seconds: float = math.inf) -> None:
        self._most = most
        self._seconds = seconds
        self._items: OrderedDict[K, tuple[float, V]] = OrderedDict()

    def get(self, key: K) -> V | None:
        expiry, value = self._items.get(key, (0, None))
        if now() >= expiry:
            return None
        self._items.move_to_end(key)
        return value

    def put(self, key: K, value: V, seconds: float | None = None) -> None:
        self._items[key] = now() + (self._seconds if seconds is None else seconds), value
        self._items.move_to_end(key)
        if len(self._items) > self._most:
            self._items.popitem(last=False)

    def pop(self, key: K) -> V | None:
        return self._items.pop(key, (0, None))[1]

    def values(self) -> list[V]:
        time = now()
        return [value for expiry, value in self._items.values() if time < expiry]

    def clear(self) -> None:
        self._items.clear()

    def drop_expired(self) -> None:
        time = now()
        for key in [key for key, (expiry, _) in self._items.items() if time >= expiry]:
            del self._items[key]
