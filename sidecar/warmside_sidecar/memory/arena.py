"""Allocates space for records. No I/O.

A record gets the smallest hole that fits it. If none does, it is split over the largest holes. So every free byte is
usable with any mix of sizes, and no record is ever moved or evicted early.

Holes are kept in arrays. Expiry can leave one beside each record, and Python objects for them would exceed the budget.
"""

from array import array
from bisect import bisect_left, insort

from warmside.wire.table import PIECE, UNIT

Extent = tuple[int, int]
"""The first unit, and the number of units."""

# A hole has a tag on its first and last unit: its length, or _LONG if the length is stored separately.
_LONG = 0x7F
_FIRST = 0x80
_BLOCK_BITS = 6
"""No two long holes start in one block of units, and no two end in one."""

# Holes are listed by kind: their length, and the 64 MiB zone in which they start. A list is cleaned in one step, and
# cleaning a list for a whole large arena would take longer than the lease.
_ZONE_SHIFT = 20
_LENGTH_SHIFT = 32 - _ZONE_SHIFT


def units_for(size: int) -> int:
    return -(-(size + PIECE.size) // UNIT)


class Arena:
    def __init__(self, first_unit: int, units: int) -> None:
        self.free_units = 0
        self._holes = 0
        self._tags = bytearray(first_unit + units + 1)
        self._long_from = array("I", [0]) * ((first_unit + units >> _BLOCK_BITS) + 1)
        self._long_to = self._long_from[:]
        self._counts: dict[int, int] = {}
        self._starts: dict[int, array[int]] = {}
        """Hole starts by kind. Some may belong to holes that have since been merged, which the tags reveal."""
        self._kinds: list[int] = []
        if units:
            self._add_hole(first_unit, units)

    @property
    def room(self) -> int:
        """The bytes of the largest record that fits."""
        return self.free_units * UNIT - self._holes * PIECE.size

    def allocate(self, size: int) -> list[Extent]:
        """Return extents in ascending order, for `size` bytes and a header in each. `size` must not exceed `room`."""
        extents = []
        while size > 0:
            wanted = units_for(size)
            kind = self._kinds[min(bisect_left(self._kinds, wanted << _LENGTH_SHIFT), len(self._kinds) - 1)]
            start, length = self._starts[kind].pop(), kind >> _LENGTH_SHIFT
            if self._length_from(start) != length:
                continue
            self._remove_hole(start, length)
            if length > wanted:
                self._add_hole(start + wanted, length - wanted)
                length = wanted
            extents.append((start, length))
            size -= length * UNIT - PIECE.size
        return sorted(extents)

    def release(self, start: int, length: int) -> None:
        if self._tags[end := start + length]:
            after = self._length_from(end)
            self._remove_hole(end, after)
            length += after
        if before := self._tags[start - 1] & _LONG:
            if before == _LONG:
                before = self._long_to[start - 1 >> _BLOCK_BITS]
            start -= before
            self._remove_hole(start, before)
            length += before
        self._add_hole(start, length)

    def _length_from(self, start: int) -> int:
        """The length of the hole at `start`. It is not positive if there is none."""
        length = self._tags[start] - _FIRST
        return self._long_from[start >> _BLOCK_BITS] if length == _LONG else length

    def _add_hole(self, start: int, length: int) -> None:
        tag, last = length, start + length - 1
        if length >= _LONG:
            tag = _LONG
            self._long_from[start >> _BLOCK_BITS] = self._long_to[last >> _BLOCK_BITS] = length
        self._tags[last] = tag
        self._tags[start] = tag | _FIRST
        kind = length << _LENGTH_SHIFT | start >> _ZONE_SHIFT
        if kind in self._counts:
            self._counts[kind] += 1
            self._starts[kind].append(start)
        else:
            self._counts[kind] = 1
            self._starts[kind] = array("I", (start,))
            insort(self._kinds, kind)
        self._holes += 1
        self.free_units += length

    def _remove_hole(self, start: int, length: int) -> None:
        self._tags[start] = self._tags[start + length - 1] = 0
        kind = length << _LENGTH_SHIFT | start >> _ZONE_SHIFT
        self._counts[kind] = count = self._counts[kind] - 1
        if not count:
            del self._counts[kind], self._starts[kind], self._kinds[bisect_left(self._kinds, kind)]
        elif len(self._starts[kind]) > 2 * count + 32:
            self._forget_merged(kind)
        self._holes -= 1
        self.free_units -= length

    def _forget_merged(self, kind: int) -> None:
        kept, length = array("I"), kind >> _LENGTH_SHIFT
        for start in self._starts[kind]:
            if self._length_from(start) == length:
                kept.append(start)
                self._tags[start] ^= _FIRST  # Temporarily, so that a hole that is listed twice is kept once.
        for start in kept:
            self._tags[start] ^= _FIRST
        self._starts[kind] = kept
