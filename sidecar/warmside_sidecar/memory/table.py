"""Writes records and their index into the shared table.

The sidecar works from a private copy of the index, so damage to the file can make misses and nothing else.
"""

import mmap
import struct
from array import array
from itertools import chain

from xxhash import xxh3_64_intdigest

from warmside.wire.table import PIECE, UNIT, Layout, read_record
from warmside_sidecar.memory.arena import Arena, Extent
from warmside_sidecar.memory.eviction import zeros

_MAX_COPIED_BYTES = 64 * 1024
_SLACK = 1 / 32
"""This much of the arena stays free, so that most records find a hole and stay in one piece."""


class Table:
    """Records by a 64-bit fingerprint of their name. Each stored record has an entry number."""

    def __init__(self, mapping: mmap.mmap, layout: Layout) -> None:
        self._mapping = mapping
        self._layout = layout
        self._slots = layout.slots_of(mapping)
        self._mask = layout.slots - 1
        self._arena = Arena(layout.first_unit, layout.arena_units)
        self._slack = int(layout.arena_units * UNIT * _SLACK)
        self._numbers = zeros("I", layout.slots)
        """For each slot, 1 more than its entry's number, or 0."""
        self._fingerprints = zeros("Q", layout.entries)
        self._starts = zeros("I", layout.entries)
        self._lengths = zeros("I", layout.entries)
        self._later_extents: dict[int, array[int]] = {}
        """For records in several pieces: alternating starts and lengths."""
        self._spare_numbers = zeros("I", 0)
        self.numbers_issued = 0
        self.max_record_bytes = layout.arena_units * UNIT // 2

    def __len__(self) -> int:
        return self.numbers_issued - len(self._spare_numbers)

    @property
    def used_bytes(self) -> int:
        return (self._layout.arena_units - self._arena.free_units) * UNIT

    def fingerprint(self, name: bytes) -> int:
        return xxh3_64_intdigest(name, self._layout.seed)

    def number_of(self, fingerprint: int) -> int | None:
        held = self._numbers[self._position(fingerprint)]
        return held - 1 if held else None

    def has_room(self, size: int) -> bool:
        return len(self) < self._layout.entries and size + self._slack <= self._arena.room

    def next_number(self) -> int:
        return self._spare_numbers[-1] if self._spare_numbers else self.numbers_issued

    def size_of(self, number: int) -> int:
        """The bytes that the record takes, which are a few more than it has."""
        later = self._later_extents.get(number)
        return UNIT * (self._lengths[number] + (sum(later[1::2]) if later else 0))

    def read(self, number: int) -> bytes | None:
        try:
            return read_record(self._mapping, self._starts[number], self._layout.seed)
        except struct.error:
            return None

    def insert(self, fingerprint: int, record: bytes) -> None:
        """Add a record under `next_number()`. There must be room, and none with this fingerprint."""
        number = self.next_number()
        if self._spare_numbers:
            self._spare_numbers.pop()
        else:
            self.numbers_issued += 1
        extents = self._arena.allocate(len(record))
        self._write(extents, record)
        self._fingerprints[number] = fingerprint
        self._starts[number], self._lengths[number] = extents[0]
        if len(extents) > 1:
            self._later_extents[number] = array("I", chain.from_iterable(extents[1:]))
        self._fill(self._position(fingerprint), number + 1)

    def remove(self, number: int) -> None:
        self._vacate(self._position(self._fingerprints[number]))
        PIECE.pack_into(self._mapping, self._starts[number] * UNIT, 0, 0, 0)
        self._arena.release(self._starts[number], self._lengths[number])
        if later := self._later_extents.pop(number, None):
            for start, length in zip(later[::2], later[1::2], strict=True):
                self._arena.release(start, length)
        self._spare_numbers.append(number)

    def _write(self, extents: list[Extent], record: bytes) -> None:
        checksum = xxh3_64_intdigest(record, self._layout.seed)
        if len(extents) == 1 and len(record) <= _MAX_COPIED_BYTES:
            at = extents[0][0] * UNIT
            self._mapping[at : at + PIECE.size + len(record)] = PIECE.pack(len(record), 0, checksum) + record
            return
        rest = memoryview(record)
        for (start, length), (following, _) in zip(extents, [*extents[1:], (0, 0)], strict=True):
            room, at = length * UNIT - PIECE.size, start * UNIT + PIECE.size
            piece, rest = rest[:room], rest[room:]
            PIECE.pack_into(self._mapping, at - PIECE.size, len(piece), following, checksum)
            self._mapping[at : at + len(piece)] = piece

    def _position(self, fingerprint: int) -> int:
        """The slot that has the fingerprint, or the empty slot where it would go."""
        position = fingerprint & self._mask
        while (held := self._numbers[position]) and self._fingerprints[held - 1] != fingerprint:
            position = (position + 1) & self._mask
        return position

    def _vacate(self, gap: int) -> None:
        """Close the gap with later slots of its run, so that no tombstones pile up."""
        position = gap
        while held := self._numbers[position := (position + 1) & self._mask]:
            if (position - self._fingerprints[held - 1]) & self._mask >= (position - gap) & self._mask:
                self._fill(gap, held)
                gap = position
        self._fill(gap, 0)

    def _fill(self, position: int, held: int) -> None:
        self._numbers[position] = held
        # One aligned word, which a reader sees whole or not at all.
        self._slots[position] = held and (self._fingerprints[held - 1] & 0xFFFFFFFF) << 32 | self._starts[held - 1]
