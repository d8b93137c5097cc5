"""The layout of the shared table, which the sidecar writes and apps map. docs/formats.md describes it.

No lock is shared. A reader copies a record and then checks the copy, so a record that is torn, or
whose room was given to another, is a miss.
"""

import mmap
import struct
from typing import Any, NamedTuple

from xxhash import xxh3_64_intdigest

from warmside.v1.entry_pb2 import TIER_MEMORY, Entry
from warmside.wire.values import DATA, JSON, JSON_WITH_BYTES, TEXT, decode_payload, is_snapshot

_SNAPSHOT = 128
KINDS = frozenset((DATA, TEXT, JSON, JSON_WITH_BYTES, _SNAPSHOT))

TABLE_NAME = "warmside.table"
STAMPS_NAME = "warmside.stamps"
MAGIC = b"WARMSIDE"
FORMAT_VERSION = 1

UNIT = 64
"""Records start at multiples of this, and are addressed by that multiple."""

HEADER = struct.Struct("<8sQQQQQQQQ")
LEASE_OFFSET = 128
GENERATIONS_OFFSET = 192
GLOBAL_GENERATION = 0
"""The generation that every copy depends on."""

PIECE = struct.Struct("<IIQ")
"""Bytes in this piece, the next piece's unit or 0, and (in the first piece) the record's checksum."""

RECORD = struct.Struct("<dQIIHBB?")
"""Expiry, mark, entry number, where the value starts, bytes of the name, kind of value, count of tags, and
whether a COMPUTATION comes just before the value."""
COMPUTATION = struct.Struct("<dd")
"""The computation's seconds and cost."""
SHAPE = slice(20, RECORD.size)
"""The fields from where the value starts on, which say where each part of the record is."""
_VALUE_FIELDS = struct.Struct("<20xI2xB")
TAG_BUCKETS = [struct.Struct(f"<{count}I") for count in range(256)]

# The stamps file is counted in doubles, which no count can overflow: one line for the header, one for
# each lane, and then a pair for each entry number. A lane starts with the name of its namespace.
LINE = 16
LANE_NAME_BYTES = 64
LANE_HITS, LANE_COMPUTATIONS, LANE_SECONDS, LANE_COST, LANE_TIMED_HITS, LANE_HIT_SECONDS = range(8, 14)
STAMP_TIME, STAMP_COUNT = 0, 1
TIMED_EVERY = 61.0
"""A reader times one in this many hits."""


class Layout(NamedTuple):
    seed: int
    """Random and under 2**53. It seeds every hash, and pairs the table with its stamps file."""
    clock_id: int
    generations: int
    slots: int
    """A power of two."""
    entries: int
    lanes: int
    arena_units: int

    def pack(self) -> bytes:
        return HEADER.pack(MAGIC, FORMAT_VERSION, *self)

    @classmethod
    def unpack(cls, table: mmap.mmap) -> "Layout":
        magic, version, *fields = HEADER.unpack_from(table)
        layout = cls(*fields)
        is_valid = layout.generations > 1 and layout.slots.bit_count() == 1 and layout.table_bytes == len(table)
        if (magic, version) != (MAGIC, FORMAT_VERSION) or not is_valid:
            raise ValueError("not a shared table of a known layout")
        return layout

    @property
    def slots_offset(self) -> int:
        return GENERATIONS_OFFSET + 8 * self.generations

    @property
    def first_unit(self) -> int:
        return -(-(self.slots_offset + 8 * self.slots) // UNIT)

    @property
    def table_bytes(self) -> int:
        return (self.first_unit + self.arena_units) * UNIT

    @property
    def first_stamp(self) -> int:
        return (1 + self.lanes) * LINE

    @property
    def stamps_bytes(self) -> int:
        return 8 * (self.first_stamp + 2 * self.entries)

    def lease_of(self, table: mmap.mmap) -> "memoryview[float]":
        return memoryview(table)[LEASE_OFFSET : LEASE_OFFSET + 8].cast("d")

    def generations_of(self, table: mmap.mmap) -> memoryview:
        return memoryview(table)[GENERATIONS_OFFSET : self.slots_offset].cast("Q")

    def slots_of(self, table: mmap.mmap) -> memoryview:
        return memoryview(table)[self.slots_offset : self.slots_offset + 8 * self.slots].cast("Q")

    def bucket(self, namespace: str, tag: str = "") -> int:
        """The generation of a tag or, with no tag, of the namespace."""
        return 1 + xxh3_64_intdigest(name_of(namespace, tag), self.seed) % (self.generations - 1)


def name_of(namespace: str, key: str) -> bytes:
    return f"{namespace}\0{key}".encode()


def lane_name(stamps: mmap.mmap, lane: int) -> bytes:
    return stamps[8 * lane : 8 * lane + LANE_NAME_BYTES].rstrip(b"\0")


def read_record(table: mmap.mmap, unit: int, seed: int) -> bytes | None:
    """Copy the record that starts at `unit`, if it is whole. Raises struct.error beyond the table."""
    start = unit * UNIT + PIECE.size
    size, following, checksum = PIECE.unpack_from(table, unit * UNIT)
    record = table[start : start + size]
    if following:
        record = b"".join([record, *later_pieces(table, following)])
    return record if xxh3_64_intdigest(record, seed) == checksum else None


def later_pieces(table: mmap.mmap, unit: int) -> list[bytes]:
    pieces, end = [], 0
    while unit * UNIT >= end and unit:  # Pieces only lead forward, so that a torn chain cannot loop.
        start = unit * UNIT + PIECE.size
        size, unit, _ = PIECE.unpack_from(table, start - PIECE.size)
        end = start + size
        pieces.append(table[start:end])
    return pieces


def kind_in_table(field: int, payload: bytes) -> int:
    """A snapshot has its own kind, so that a reader that does not know snapshots fails, and asks the sidecar."""
    return _SNAPSHOT if field == DATA and is_snapshot(payload) else field


def field_of(kind: int) -> int:
    return DATA if kind == _SNAPSHOT else kind


def payload_of(record: bytes) -> tuple[int, bytes]:
    start, kind = _VALUE_FIELDS.unpack_from(record)
    return field_of(kind), record[start:]


def value_of(record: bytes) -> Any:
    start, kind = _VALUE_FIELDS.unpack_from(record)
    return record[start:] if kind == DATA else decode_payload(field_of(kind), record[start:])


def name_in(record: bytes) -> bytes:
    return record[RECORD.size : RECORD.size + RECORD.unpack_from(record)[4]]


def details_of(record: bytes, key: str) -> Entry:
    """The record's entry, without its value."""
    _, _, _, end, name_size, _, tag_count, computed = RECORD.unpack_from(record)
    end -= computed * COMPUTATION.size
    entry = Entry.FromString(record[RECORD.size + name_size + 4 * tag_count : end])
    if computed:
        entry.computation.seconds, entry.computation.cost = COMPUTATION.unpack_from(record, end)
    entry.key = key
    entry.source = TIER_MEMORY
    return entry
