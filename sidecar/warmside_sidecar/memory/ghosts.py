"""Ghost entries: a policy's record of evicted keys. No I/O. A false or lost ghost only causes a poor choice."""

from array import array

SMALL, MAIN, REPLACED = range(3)
"""How an entry left: evicted from one of the two queues, or removed while it was in use."""
MAX_USES = 15

# A ghost in History is one word. From the top: 13 bits of fingerprint, 13 of time, 4 of uses, 2 for how it left.
_TAG = 0xFFF80000
_TICKS = 128
_TIME = 0x1FFF


class Ghosts:
    """Fingerprints of recent evictions, with their serial numbers, in buckets that forget their oldest."""

    _WAYS = 4

    def __init__(self, capacity: int) -> None:
        self._buckets = capacity // 2 + 16
        self._fingerprints = array("I", [0]) * (self._buckets * self._WAYS)
        self._serials = array("I", [0]) * (self._buckets * self._WAYS)
        self._serial = 1 << 31

    def add(self, fingerprint: int) -> None:
        place = max(self._places(fingerprint), key=self._age)
        self._serial = (self._serial + 1) & 0xFFFFFFFF
        self._fingerprints[place], self._serials[place] = fingerprint, self._serial

    def take(self, fingerprint: int, within: int) -> bool:
        for place in self._places(fingerprint):
            if self._fingerprints[place] == fingerprint and self._age(place) < within:
                self._serials[place] ^= 1 << 31  # Makes the ghost as old as possible.
                return True
        return False

    def _places(self, fingerprint: int) -> range:
        first = fingerprint % self._buckets * self._WAYS
        return range(first, first + self._WAYS)

    def _age(self, place: int) -> int:
        return (self._serial - self._serials[place]) & 0xFFFFFFFF


class History:
    """Ghosts with their counts of uses, in buckets of two that forget the older.

    Each way of leaving has its own clock. It counts turnovers: in one, as many leave that way as the cache holds.
    """

    def __init__(self, capacity: int) -> None:
        self._buckets = capacity * 3 // 2 + 16
        self._ghosts = array("I", [0]) * (2 * self._buckets)
        self._clocks = [0.0] * 3

    def add(self, fingerprint: int, left: int, uses: int, held: int) -> None:
        ghosts, place = self._ghosts, fingerprint % self._buckets * 2
        self._clocks[left] = time = (self._clocks[left] + _TICKS / held) % (_TIME + 1)
        if ghosts[place]:
            ghosts[place + 1] = ghosts[place]
        ghosts[place] = fingerprint & _TAG | int(time) << 6 | uses << 2 | left

    def take(self, fingerprint: int) -> tuple[int, int, float] | None:
        """Remove a ghost, and return how its entry left, its uses, and its age in turnovers."""
        ghosts, place = self._ghosts, fingerprint % self._buckets * 2
        if (ghosts[place] ^ fingerprint) & _TAG:
            place += 1
        ghost = ghosts[place]
        if (ghost ^ fingerprint) & _TAG or not ghost:
            return None
        ghosts[place], left = 0, ghost & 3
        return left, ghost >> 2 & MAX_USES, (int(self._clocks[left]) - (ghost >> 6) & _TIME) / _TICKS
