"""The negative cache: keys that this host knows to be missing from the store. No I/O.

An absence is a copy like any other. It has a mark, and a registration, so a write to the key invalidates it.
"""

from collections import OrderedDict
from collections.abc import Callable

from warmside_sidecar.memory.validity import Validity

_MAX_BYTES = 4 << 20
_BYTES_PER_ENTRY = 350
"""In addition to the key's own bytes."""


class Absences:
    def __init__(self, validity: Validity, on_evicted: Callable[[str, str, int], object]) -> None:
        self._validity = validity
        self._on_evicted = on_evicted
        self._known: OrderedDict[tuple[str, str], tuple[int, int]] = OrderedDict()
        self._bytes = 0

    def has(self, namespace: str, key: str) -> bool:
        known = self._known.get(name := (namespace, key))
        if known is None or not self._validity.has_lease() or known[1] != self._validity.mark(namespace, ()):
            return False
        self._known.move_to_end(name)
        return True

    def registration(self, namespace: str, key: str) -> int:
        return self._known.get((namespace, key), (0, 0))[0]

    def put(self, namespace: str, key: str, registration: int) -> None:
        self.drop(namespace, key)
        self._known[namespace, key] = registration, self._validity.mark(namespace, ())
        self._bytes += _size_of(key)
        while self._bytes > _MAX_BYTES:
            (old_namespace, old_key), (ended, _) = self._known.popitem(last=False)
            self._bytes -= _size_of(old_key)
            self._on_evicted(old_namespace, old_key, ended)

    def drop(self, namespace: str, key: str) -> None:
        if self._known.pop((namespace, key), None):
            self._bytes -= _size_of(key)


def _size_of(key: str) -> int:
    return _BYTES_PER_ENTRY + (len(key) if key.isascii() else 4 * len(key))
