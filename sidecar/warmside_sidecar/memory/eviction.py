"""Eviction policies, which choose the entry that leaves memory next. No I/O.

Hits happen in other processes, which only leave a stamp: the time of an entry's last hit, and a count. A policy reads
the stamp when it is about to evict that entry, so it decides as if it had seen each hit. A corrupt stamp can only cause
a poor choice.

Entries are small integers, and their state is in arrays, so that a million of them need no Python objects.
"""

from array import array
from collections.abc import Callable
from heapq import heapify, heappop, heappush, heapreplace
from typing import Protocol

from warmside_sidecar.memory.ghosts import MAIN, MAX_USES, REPLACED, SMALL, Ghosts, History
from warmside_sidecar.memory.loops import LoopDetector

_MAX_ROUNDS = 3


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


class _ReinsertionBudget:
    """Limits reinsertions, because reinserting a whole large table in one step would take longer than the lease."""

    _MAX_BURST = 20_000
    _EACH_SECOND = 100_000
    _EACH_NEWCOMER = 4
    """More than steady eviction needs, so that a fast machine chooses as well as a slow one."""

    def __init__(self, now: Callable[[], float]) -> None:
        self._now = now
        self._left = float(self._MAX_BURST)
        self._refilled = now()

    def earn(self) -> None:
        if self._left <= self._MAX_BURST - self._EACH_NEWCOMER:
            self._left += self._EACH_NEWCOMER

    def take(self) -> bool:
        if self._left < 1:
            self._refilled, before = self._now(), self._refilled
            self._left = min(self._MAX_BURST, self._left + (self._refilled - before) * self._EACH_SECOND)
        if self._left < 1:
            return False
        self._left -= 1
        return True


class Lru:
    """A heap by last known use. An entry that has been used since then is reinserted."""

    def __init__(self, capacity: int, stamps: Stamps, now: Callable[[], float]) -> None:
        self._stamps = stamps
        self._now = now
        self._reinsertions = _ReinsertionBudget(now)
        self._used = zeros("Q", capacity)
        self._filed = bytearray(capacity)  # A number is in the heap once at most, which bounds its memory.
        self._heap: list[int] = []
        self._count = 0
        self._latest = 0

    def add(self, number: int, fingerprint: int, size: int) -> None:
        self._used[number] = self._latest = max(self._latest + 1, int(self._now() * 1e9))
        self._count += 1
        self._reinsertions.earn()
        if not self._filed[number]:
            self._filed[number] = True
            heappush(self._heap, self._latest << 32 | number)

    def remove(self, number: int) -> None:
        self._used[number] = 0
        self._count -= 1
        if self._heap[0] & 0xFFFFFFFF == number:
            self._filed[heappop(self._heap) & 0xFFFFFFFF] = False
        elif len(self._heap) > 2 * self._count + 64:
            for filed in self._heap:
                self._filed[filed & 0xFFFFFFFF] = self._used[filed & 0xFFFFFFFF] > 0
            self._heap = [filed for filed in self._heap if self._filed[filed & 0xFFFFFFFF]]
            heapify(self._heap)

    def victim(self) -> int:
        now = self._now()
        while True:
            filed_at, number = divmod(self._heap[0], 1 << 32)
            if not (used := self._used[number]):
                self._filed[number] = False
                heappop(self._heap)
                continue
            if 0 < (hit := self._stamps.last_hit(number)) <= now:
                used = max(used, int(hit * 1e9))
            if used <= filed_at or not self._reinsertions.take():
                return number
            self._used[number] = used
            heapreplace(self._heap, used << 32 | number)


class _TwoQueues:
    """A small queue for newcomers, and a main one in which each hit earns another round, up to three."""

    def __init__(self, capacity: int, stamps: Stamps, now: Callable[[], float]) -> None:
        self._stamps = stamps
        self._reinsertions = _ReinsertionBudget(now)
        self._capacity = capacity
        self._small, self._main = capacity, capacity + 1  # The heads of two rings.
        self._older = array("I", range(capacity + 2))
        self._newer = array("I", range(capacity + 2))
        self._in_main = bytearray(capacity)
        self._rounds = bytearray(capacity)
        self._hits_seen = zeros("H", capacity)
        self._sizes = zeros("I", capacity)
        self._fingerprints = zeros("I", capacity)
        self._count = self._bytes = self._small_count = self._small_bytes = 0
        self._small_share = 0.1

    def _enter(self, number: int, fingerprint: int, size: int, *, in_main: bool) -> None:
        self._fingerprints[number] = fingerprint
        self._sizes[number] = size
        self._rounds[number] = self._hits_seen[number] = 0
        self._count += 1
        self._bytes += size
        self._reinsertions.earn()
        self._enqueue(number, in_main=in_main)

    def _leave(self, number: int) -> None:
        self._dequeue(number)
        self._count -= 1
        self._bytes -= self._sizes[number]

    def _small_holds(self, share: float) -> bool:
        """Measured in entries if those are the limit, so that large new entries do not evict each other while bytes are
        free.
        """
        if self._count == self._capacity:
            return self._small_count >= share * self._count
        return self._small_bytes >= share * self._bytes

    def _new_hits(self, number: int) -> int:
        seen, self._hits_seen[number] = self._hits_seen[number], self._stamps.hit_count(number) & 0xFFFF
        return (self._hits_seen[number] - seen) & 0xFFFF

    def _send_round(self, number: int) -> None:
        self._dequeue(number)
        self._enqueue(number, in_main=True)

    def _enqueue(self, number: int, *, in_main: bool) -> None:
        head = self._main if in_main else self._small
        newest = self._older[head]
        self._older[number], self._newer[number] = newest, head
        self._newer[newest] = self._older[head] = number
        self._in_main[number] = in_main
        if not in_main:
            self._small_count += 1
            self._small_bytes += self._sizes[number]

    def _dequeue(self, number: int) -> None:
        older, newer = self._older[number], self._newer[number]
        self._newer[older], self._older[newer] = newer, older
        if not self._in_main[number]:
            self._small_count -= 1
            self._small_bytes -= self._sizes[number]


class S3Fifo(_TwoQueues):
    """S3-FIFO (Yang et al., SOSP 2023). A scan passes through the small queue, and leaves the main one alone.

    A newcomer that is hit while in the small queue moves to the main one. The others leave a ghost, and
    go straight to the main queue if they return soon.
    """

    def __init__(self, capacity: int, stamps: Stamps, now: Callable[[], float]) -> None:
        super().__init__(capacity, stamps, now)
        self._ghosts = Ghosts(capacity)

    def add(self, number: int, fingerprint: int, size: int) -> None:
        fingerprint >>= 32
        self._enter(number, fingerprint, size, in_main=self._ghosts.take(fingerprint, within=self._count + 1))

    def remove(self, number: int) -> None:
        # A replaced or invalidated entry leaves a ghost too, so that its next version returns to the main queue.
        if self._in_main[number] and (self._rounds[number] or self._new_hits(number)):
            self._ghosts.add(self._fingerprints[number])
        self._leave(number)

    def victim(self) -> int:
        while True:
            from_small = self._small_holds(self._small_share)
            number = self._newer[self._small if from_small else self._main]
            rounds = min(_MAX_ROUNDS, self._rounds[number] + self._new_hits(number))
            if not rounds or not self._reinsertions.take():
                if from_small:
                    self._ghosts.add(self._fingerprints[number])
                return number
            self._rounds[number] = 0 if from_small else rounds - 1
            self._send_round(number)


class Adaptive(_TwoQueues):
    """S3-FIFO with a small queue that finds its own size, and with admission by frequency.

    A key that returns just after its eviction would have been a hit in a slightly longer queue, so the queue that
    it left grows. Uses are counted, and ghosts keep their counts. A newcomer that got no hit in the small queue
    still takes the place of the main queue's victim, if it has been used clearly more often.

    During a loop, the main queue keeps one part of the loop, as in LIRS, and the rest passes through the small queue.
    """

    _MIN_SHARE, _MAX_SHARE = 0.02, 0.8
    _STEP = 0.5
    """The number of entries by which a queue grows."""
    _JUST_NOW, _RECENTLY, _FORGOTTEN = 1 / 16, 0.9, 1.25
    """Ghost ages, in turnovers. Older counts would keep entries that are no longer popular."""
    _LEAD = 2
    _MAX_BURST = 3
    """Only this many hits on a new entry count, because a burst does not predict later use."""

    def __init__(self, capacity: int, stamps: Stamps, now: Callable[[], float]) -> None:
        super().__init__(capacity, stamps, now)
        self._uses = bytearray(capacity)
        self._history = History(capacity)
        self._victim = -1
        self._loop = LoopDetector(now)
        # Both are in the detector's ticks.
        self._queued_in = zeros("H", capacity)
        self._last_small_hit = 0

    def add(self, number: int, fingerprint: int, size: int) -> None:
        fingerprint >>= 32
        self._loop.add(fingerprint, self._count)
        self._uses[number], in_main = 1, False
        if (ghost := self._history.take(fingerprint)) and ghost[2] < self._FORGOTTEN:
            left, uses, age = ghost
            self._uses[number] = min(MAX_USES, uses + 1)
            # In a loop every key returns, and would push out one that is needed sooner.
            in_main = age < self._RECENTLY and (left == REPLACED or (left == SMALL and not self._loop.sustained))
            if left != REPLACED and age < self._JUST_NOW:
                share = self._small_share + (self._STEP if left == SMALL else -self._STEP) / (self._count + 1)
                self._small_share = min(self._MAX_SHARE, max(self._MIN_SHARE, share))
        self._queued_in[number] = self._loop.tick & 0xFFFF
        self._enter(number, fingerprint, size, in_main=in_main)

    def remove(self, number: int) -> None:
        if number == self._victim:
            self._victim = -1
            left = MAIN if self._in_main[number] else SMALL
            self._history.add(self._fingerprints[number], left, self._uses[number], self._count)
        else:
            self._loop.forget(self._fingerprints[number])
            if self._in_main[number] and (self._rounds[number] or self._new_hits(number)):
                # Replaced or invalidated: its next version returns to the main queue.
                self._history.add(self._fingerprints[number], REPLACED, self._uses[number], self._count)
        self._leave(number)

    def victim(self) -> int:
        loop, share = self._loop, self._small_share
        if loop.sustained and loop.tick - self._last_small_hit > loop.lap_ticks:
            share = self._MIN_SHARE  # A small queue that had no hit for a whole lap lends its room to the loop.
        while self._small_holds(share):
            number = self._newer[self._small]
            if hits := self._new_hits(number):
                self._last_small_hit = loop.tick
            if not (hits or (loop.looping and self._main_has_room(share))) or not self._reinsertions.take():
                self._victim = self._loser_by_recency(number) if loop.sustained else self._loser_by_frequency(number)
                return self._victim
            self._uses[number] = min(MAX_USES, self._uses[number] + min(hits, self._MAX_BURST))
            self._send_round(number)
        self._victim = self._oldest_unused()
        return self._victim

    def _main_has_room(self, share: float) -> bool:
        """With a margin, because a main queue that is too full evicts keys of the loop."""
        return self._small_count > 1 and self._small_holds(share + max(self._MIN_SHARE, 2 / self._count))

    def _loser_by_frequency(self, newcomer: int) -> int:
        if self._uses[newcomer] <= self._LEAD or self._small_count == self._count:
            return newcomer
        resident = self._oldest_unused()
        admitted = self._uses[newcomer] >= self._uses[resident] + self._LEAD
        # A resident that wins is reinserted too. Otherwise one high count would block every new entry.
        self._send_round(newcomer if admitted else resident)
        return resident if admitted else newcomer

    def _loser_by_recency(self, newcomer: int) -> int:
        """A resident that had no hit for a lap loses with its last round. Each is examined once in a lap at most,
        so that a key of the loop gets its next hit in time.
        """
        loop = self._loop
        while (resident := self._newer[self._main]) != self._main:
            if (loop.tick - self._queued_in[resident]) & 0xFFFF <= loop.lap_ticks or not self._reinsertions.take():
                break
            rounds = self._rounds_left(resident)
            if not rounds or (rounds == 1 and self._stamps.last_hit(resident) < loop.lap_began):
                self._send_round(newcomer)
                return resident
            self._rounds[resident] = rounds - 1
            self._send_round(resident)
        return newcomer

    def _oldest_unused(self) -> int:
        while True:
            number = self._newer[self._main]
            if not (rounds := self._rounds_left(number)) or not self._reinsertions.take():
                return number
            self._rounds[number] = rounds - 1
            self._send_round(number)

    def _rounds_left(self, number: int) -> int:
        """Counts the entry's new hits first."""
        if not (hits := self._new_hits(number)):
            return self._rounds[number]
        self._uses[number] = min(MAX_USES, self._uses[number] + hits)
        return min(_MAX_ROUNDS, self._rounds[number] + hits)

    def _send_round(self, number: int) -> None:
        super()._send_round(number)
        self._queued_in[number] = self._loop.tick & 0xFFFF


POLICIES: dict[str, Callable[[int, Stamps, Callable[[], float]], Policy]] = {
    "adaptive": Adaptive,
    "s3fifo": S3Fifo,
    "lru": Lru,
}
DEFAULT_POLICY = "adaptive"
