"""Finds room for records. No I/O.

A record gets the smallest hole that holds it. If none does, it is spread over the largest ones. So every
free byte is usable, whatever the mix of sizes: nothing is ever moved, or evicted out of its turn.
"""

from bisect import bisect_left, insort

from warmside.wire.table import PIECE, UNIT

Extent = tuple[int, int]
"""The first unit, and how many."""


def units_for(size: int) -> int:
    return -(-(size + PIECE.size) // UNIT)


class Arena:
    def __init__(self, first_unit: int, units: int) -> None:
        self.free_units = 0
        self._length_from: dict[int, int] = {}
        self._start_before: dict[int, int] = {}
        self._starts_by_length: dict[int, set[int]] = {}
        self._lengths: list[int] = []
        if units:
            self._add_hole(first_unit, units)

    @property
    def room(self) -> int:
        """The bytes of the largest record that fits."""
        return self.free_units * UNIT - len(self._length_from) * PIECE.size

    def allocate(self, size: int) -> list[Extent]:
        """Extents in rising order, for `size` bytes and a header in each. `size` must not exceed `room`."""
        extents = []
        while size > 0:
            wanted = units_for(size)
            length = self._lengths[min(bisect_left(self._lengths, wanted), len(self._lengths) - 1)]
            start = self._starts_by_length[length].pop()
            self._remove_hole(start)
            if length > wanted:
                self._add_hole(start + wanted, length - wanted)
            extents.append((start, min(length, wanted)))
            size -= min(length, wanted) * UNIT - PIECE.size
        return sorted(extents)

    def release(self, start: int, length: int) -> None:
        if start + length in self._length_from:
            length += self._remove_hole(start + length)
        if start in self._start_before:
            start = self._start_before[start]
            length += self._remove_hole(start)
        self._add_hole(start, length)

    def _add_hole(self, start: int, length: int) -> None:
        self._length_from[start] = length
        self._start_before[start + length] = start
        if length not in self._starts_by_length:
            self._starts_by_length[length] = set()
            insort(self._lengths, length)
        self._starts_by_length[length].add(start)
        self.free_units += length

    def _remove_hole(self, start: int) -> int:
        length = self._length_from.pop(start)
        del self._start_before[start + length]
        starts = self._starts_by_length[length]
        starts.discard(start)
        if not starts:
            del self._starts_by_length[length]
            del self._lengths[bisect_left(self._lengths, length)]
        self.free_units -= length
        return length
