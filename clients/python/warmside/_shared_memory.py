"""Hits from the sidecar's shared table, with no call at all. Whatever is amiss here is just a miss."""

import mmap
import os
import struct
import sys
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

from xxhash import xxh3_64_intdigest

from warmside.wire.clock import clock_id, now
from warmside.wire.table import (
    COMPUTATION,
    ERA,
    LANE_COMPUTATIONS,
    LANE_COST,
    LANE_HIT_SECONDS,
    LANE_HITS,
    LANE_SECONDS,
    LANE_TIMED_HITS,
    LINE,
    RECORD,
    STAMP_COUNT,
    STAMPS_NAME,
    TABLE_NAME,
    TAG_BUCKETS,
    TIMED_EVERY,
    Layout,
    lane_name,
    name_of,
    read_record,
)

_LOOK_AGAIN_SECONDS = 0.05
_PROBES = range(128)
_RECORD_SIZE = RECORD.size
_unpack_record = RECORD.unpack_from


class MappedTable:
    """One sidecar's table, as one process reads one namespace in it."""

    def __init__(self, run_dir: Path, namespace: str) -> None:
        with open(run_dir / TABLE_NAME, "rb") as file:
            self.inode = os.fstat(file.fileno()).st_ino
            self._table = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        layout = Layout.unpack(self._table)
        if layout.clock_id != clock_id():
            raise ValueError("the table's deadlines are on another clock")
        with open(run_dir / STAMPS_NAME, "r+b") as file:
            stamps = mmap.mmap(file.fileno(), layout.stamps_bytes)
            self._stamps = memoryview(stamps).cast("d")
            if self._stamps[0] != layout.seed:
                raise ValueError("the stamps belong to another table")
            self._lane = _claim_lane(file, stamps, layout, namespace.encode())
        self.lease = layout.lease_of(self._table)
        self._generations = layout.generations_of(self._table)
        self._slots = layout.slots_of(self._table)
        self._seed = layout.seed
        self._mask = layout.slots - 1
        self._first_stamp = layout.first_stamp
        self._bucket = layout.bucket(namespace)
        self._prefix = name_of(namespace, "")

    def find(self, key: str) -> bytes | None:
        """The key's record, if it may be served now. The hit is counted."""
        # The lease comes first: the sidecar applies what it must before it extends it.
        time = now()
        if not time < self.lease[0]:
            return None
        try:
            name = self._prefix + key.encode()
            position = fingerprint = xxh3_64_intdigest(name, self._seed) & 0xFFFFFFFF
            for _ in _PROBES:
                slot = self._slots[position & self._mask]
                if slot >> 32 == fingerprint or not slot:
                    break
                position += 1
            record = slot and read_record(self._table, slot & 0xFFFFFFFF, self._seed)
            if not record:
                return None
            expiry, mark, number, value_start, name_size, _, tag_count, computed = _unpack_record(record)
            name_end = _RECORD_SIZE + name_size
            generations = self._generations
            mark ^= generations[ERA] ^ generations[self._bucket]
            if tag_count:
                for bucket in TAG_BUCKETS[tag_count].unpack_from(record, name_end):
                    mark ^= generations[bucket]
            if mark or time >= expiry or record[_RECORD_SIZE:name_end] != name:
                return None
            stamps = self._stamps
            stamp = self._first_stamp + 2 * number
            stamps[stamp] = time
            stamps[stamp + STAMP_COUNT] += 1.0
            lane = self._lane
            stamps[lane + LANE_HITS] = hits = stamps[lane + LANE_HITS] + 1.0
            if not hits % TIMED_EVERY:
                stamps[lane + LANE_HIT_SECONDS] += now() - time
                stamps[lane + LANE_TIMED_HITS] += 1.0
            if computed:
                seconds, cost = COMPUTATION.unpack_from(record, value_start - COMPUTATION.size)
                stamps[lane + LANE_COMPUTATIONS] += 1.0
                stamps[lane + LANE_SECONDS] += seconds
                stamps[lane + LANE_COST] += cost
        except (AttributeError, IndexError, UnicodeError, struct.error):
            return None
        return record


def _claim_lane(file: BinaryIO, stamps: mmap.mmap, layout: Layout, name: bytes) -> int:
    """Take counters that no other reader writes to. The lock ends with the mapping."""
    if sys.platform != "linux":
        raise OSError("the shared table is for Linux")
    import fcntl

    for lane in range(LINE, layout.first_stamp, LINE):
        if lane_name(stamps, lane) not in (b"", name):
            continue
        try:
            lock = struct.pack("hhqqi4x", fcntl.F_WRLCK, os.SEEK_SET, 8 * lane, 1, 0)
            fcntl.fcntl(file, fcntl.F_OFD_SETLK, lock)
        except (BlockingIOError, PermissionError):
            continue
        if lane_name(stamps, lane) in (b"", name):
            stamps[8 * lane : 8 * lane + len(name)] = name
            return lane
    raise ValueError("every lane is taken")


def _nothing(key: str) -> None:
    return None


class SharedMemory:
    """Follows the table in a run folder through the sidecar's restarts."""

    def __init__(self, run_dir: Path | None, namespace: str) -> None:
        self._run_dir = run_dir
        self._namespace = namespace
        self.forget()

    def forget(self) -> None:
        """Let go of the table. It is unmapped once no thread reads it any more."""
        self.find: Callable[[str], bytes | None] = _nothing
        self._table: MappedTable | None = None
        self._next_look = 0.0

    def after_fork(self) -> None:
        """The parent keeps its lane, so the child needs one of its own."""
        self.forget()

    def find_anew(self, key: str) -> bytes | None:
        """A second try after a miss, in case there is a new table."""
        return self.find(key) if self.refresh() else None

    def refresh(self) -> bool:
        """Look for a new table, unless the present one is alive. Say whether one was found."""
        table, time = self._table, now()
        if self._run_dir is None or time < self._next_look or (table and time < table.lease[0]):
            return False
        self._next_look = time + _LOOK_AGAIN_SECONDS
        try:
            if table and table.inode == os.stat(self._run_dir / TABLE_NAME).st_ino:
                return False
            self._table = table = MappedTable(self._run_dir, self._namespace)
        except (OSError, ValueError, OverflowError, struct.error):
            self.find, self._table = _nothing, None
            return False
        self.find = table.find
        return True
