"""Which entry leaves memory next. No I/O.

Hits happen in other processes, which only leave a stamp: the time of an entry's last hit, and a count.
A policy reads a stamp when it is about to evict that entry, and so decides as if it had seen each hit.
Stamps may be garbage. That can spoil a choice, and nothing else.

Entries are small numbers, and their state is in arrays, so that a million of them need no Python objects.
"""

from array import array
from collections.abc import Callable
from heapq import heapify, heappop, heappush, heapreplace
from typing import Protocol


class Stamps(Protocol):
    def last_hit(self, number: int) -> float: ...

    def hit_count(self, number: int) -> int: ...


class Policy(Protocol):
    def add(self, number: int, fingerprint: int, size: int) -> None: ...

    def remove(self, number: int) -> None: ...

    def victim(self) -> int:
        """The entry that should be removed now. There must be one."""


def zeros(typecode: str, count: int) -> "array[int]":
    return array(typecode, [0]) * count


class _Reprieves:
    """How many entries may be spared. Sparing all of a large table at one go would cost the sidecar its lease."""

    _AT_ONCE = 20_000
    _EACH_SECOND = 100_000

    def __init__(self, now: Callable[[], float]) -> None:
        self._now = now
        self._left = float(self._AT_ONCE)
        self._refilled = now()

    def take(self) -> bool:
        if self._left < 1:
            self._refilled, before = self._now(), self._refilled
            self._left = min(self._AT_ONCE, self._left + (self._refilled - before) * self._EACH_SECOND)
        if self._left < 1:
            return False
        self._left -= 1
        return True


class Lru:
    """A heap by time of last known use. An entry that turns out to have a newer stamp is filed again."""

    def __init__(self, capacity: int, stamps: Stamps, now: Callable[[], float]) -> None:
        self._stamps = stamps
        self._now = now
        self._reprieves = _Reprieves(now)
        self._used = zeros("Q", capacity)
        self._heap: list[int] = []
        self._count = 0
        self._latest = 0

    def add(self, number: int, fingerprint: int, size: int) -> None:
        self._used[number] = self._latest = max(self._latest + 1, int(self._now() * 1e9))
        self._count += 1
        heappush(self._heap, self._latest << 32 | number)

    def remove(self, number: int) -> None:
        self._used[number] = 0
        self._count -= 1
        if len(self._heap) > 2 * self._count + 64:
            self._heap = [filed for filed in self._heap if self._used[filed & 0xFFFFFFFF] == filed >> 32]
            heapify(self._heap)

    def victim(self) -> int:
        now = self._now()
        while True:
            used, number = divmod(self._heap[0], 1 << 32)
            if used != self._used[number]:
                heappop(self._heap)
                continue
            hit = self._stamps.last_hit(number)
            if not 0 < hit <= now or int(hit * 1e9) <= used or not self._reprieves.take():
                return number
            self._used[number] = int(hit * 1e9)
            heapreplace(self._heap, self._used[number] << 32 | number)


class S3Fifo:
    """S3-FIFO (Yang et al., SOSP 2023). A scan passes through a small queue, and leaves the main one alone.

    A newcomer that is hit while in the small queue moves to the main one. The others leave a ghost, and
    go straight to the main queue if they return soon. There, each hit earns another round, up to three.
    """

    _SMALL_SHARE = 0.1
    _MOST_ROUNDS = 3

    def __init__(self, capacity: int, stamps: Stamps, now: Callable[[], float]) -> None:
        self._stamps = stamps
        self._reprieves = _Reprieves(now)
        self._small, self._main = capacity, capacity + 1  # The heads of two rings.
        self._older = array("I", range(capacity + 2))
        self._newer = array("I", range(capacity + 2))
        self._in_main = bytearray(capacity)
        self._rounds = bytearray(capacity)
        self._hits_seen = zeros("I", capacity)
        self._sizes = zeros("I", capacity)
        self._fingerprints = zeros("I", capacity)
        self._ghosts = _Ghosts(capacity)
        self._count = self._bytes = self._small_bytes = 0

    def add(self, number: int, fingerprint: int, size: int) -> None:
        self._fingerprints[number] = fingerprint = fingerprint >> 32
        self._sizes[number] = size
        self._rounds[number] = self._hits_seen[number] = 0
        self._count += 1
        self._bytes += size
        self._enqueue(number, in_main=self._ghosts.take(fingerprint, within=self._count))

    def remove(self, number: int) -> None:
        # Also when it is replaced or invalidated: its next version deserves the place that it had earned.
        if self._in_main[number] and (self._rounds[number] or self._new_hits(number)):
            self._ghosts.add(self._fingerprints[number])
        self._dequeue(number)
        self._count -= 1
        self._bytes -= self._sizes[number]

    def victim(self) -> int:
        while True:
            from_small = self._small_bytes >= self._SMALL_SHARE * self._bytes
            number = self._newer[self._small if from_small else self._main]
            rounds = min(self._MOST_ROUNDS, self._rounds[number] + self._new_hits(number))
            if not rounds or not self._reprieves.take():
                if from_small:
                    self._ghosts.add(self._fingerprints[number])
                return number
            self._rounds[number] = 0 if from_small else rounds - 1
            self._dequeue(number)
            self._enqueue(number, in_main=True)

    def _new_hits(self, number: int) -> int:
        seen, self._hits_seen[number] = self._hits_seen[number], self._stamps.hit_count(number) & 0xFFFFFFFF
        return (self._hits_seen[number] - seen) & 0xFFFFFFFF

    def _enqueue(self, number: int, *, in_main: bool) -> None:
        head = self._main if in_main else self._small
        newest = self._older[head]
        self._older[number], self._newer[number] = newest, head
        self._newer[newest] = self._older[head] = number
        self._in_main[number] = in_main
        if not in_main:
            self._small_bytes += self._sizes[number]

    def _dequeue(self, number: int) -> None:
        older, newer = self._older[number], self._newer[number]
        self._newer[older], self._older[newer] = newer, older
        if not self._in_main[number]:
            self._small_bytes -= self._sizes[number]


class _Ghosts:
    """Fingerprints of recent evictions, with their serial numbers, in buckets that forget their oldest."""

    _WAYS = 4

    def __init__(self, capacity: int) -> None:
        self._buckets = capacity // 2 + 16
        self._fingerprints = zeros("I", self._buckets * self._WAYS)
        self._serials = zeros("I", self._buckets * self._WAYS)
        self._serial = 1 << 31

    def add(self, fingerprint: int) -> None:
        place = max(self._places(fingerprint), key=self._age)
        self._serial = (self._serial + 1) & 0xFFFFFFFF
        self._fingerprints[place], self._serials[place] = fingerprint, self._serial

    def take(self, fingerprint: int, within: int) -> bool:
        for place in self._places(fingerprint):
            if self._fingerprints[place] == fingerprint and self._age(place) < within:
                self._serials[place] ^= 1 << 31  # Now it is as old as can be.
                return True
        return False

    def _places(self, fingerprint: int) -> range:
        first = fingerprint % self._buckets * self._WAYS
        return range(first, first + self._WAYS)

    def _age(self, place: int) -> int:
        return (self._serial - self._serials[place]) & 0xFFFFFFFF


POLICIES: dict[str, Callable[[int, Stamps, Callable[[], float]], Policy]] = {"s3fifo": S3Fifo, "lru": Lru}
