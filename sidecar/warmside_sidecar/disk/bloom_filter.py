"""A counting Bloom filter of the SSD's names, so that most misses need no trip to the disk thread. No I/O."""

_PLACES = 1 << 22
_FULL = 255
MAX_COUNTED_AT_START = 500_000
"""Counting more names would delay the start."""


class CountingBloomFilter:
    """It uses one hash. A wrong count costs only a needless lookup or fetch."""

    def __init__(self) -> None:
        self._counts = bytearray(_PLACES)
        self.is_complete = False

    def count(self, namespace: str, name: bytes, change: int) -> None:
        place = hash((namespace, name)) % _PLACES
        if self._counts[place] < _FULL:
            self._counts[place] = max(0, self._counts[place] + change)

    def may_have(self, namespace: str, key: str) -> bool:
        return not self.is_complete or self._counts[hash((namespace, key.encode())) % _PLACES] > 0
