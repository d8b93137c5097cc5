"""Hits from the sidecar's shared table, without a call. Any problem here is treated as a miss."""

import mmap
import os
import struct
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

from warmside.wire.clock import clock_id, now
from warmside.wire.table import LINE, STAMPS_NAME, TABLE_NAME, Layout, lane_name
from warmside.wire.table_lock import lock_lane
from warmside.wire.table_reader import Find, table_reader

_POLL_SECONDS = 0.05
_LANE_RETRY_SECONDS = 1.0
_UNUSABLE = (OSError, ValueError, OverflowError, struct.error)


class MappedTable:
    """One sidecar's table, as one process reads one namespace in it."""

    def __init__(self, run_dir: Path, namespace: str) -> None:
        with open(run_dir / TABLE_NAME, "rb") as file:
            self.inode = os.fstat(file.fileno()).st_ino
            self._table = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        self._layout = Layout.unpack(self._table)
        if self._layout.clock_id != clock_id():
            raise ValueError("the table's deadlines are on another clock")
        self._stamps_path, self._namespace = run_dir / STAMPS_NAME, namespace
        self.lease = self._layout.lease_of(self._table)
        self.map_stamps()

    def map_stamps(self) -> None:
        """Also takes a lane, if one is free. Without one, hits are stamped but not counted."""
        layout = self._layout
        with open(self._stamps_path, "r+b") as file:
            stamps = mmap.mmap(file.fileno(), layout.stamps_bytes)
            doubles = memoryview(stamps).cast("d")
            if doubles[0] != layout.seed:
                raise ValueError("the stamps belong to another table")
            lane = _claim_lane(file, stamps, layout, self._namespace.encode())
        totals = doubles[lane : lane + LINE] if lane else None
        self.find = table_reader(self._table, layout, doubles, self._namespace, totals)
        self.peek = table_reader(self._table, layout, doubles, self._namespace, None)
        self.has_lane = bool(lane)


def _claim_lane(file: BinaryIO, stamps: mmap.mmap, layout: Layout, name: bytes) -> int | None:
    """Take counters that no other reader writes to. The lock ends with the mapping."""
    for lane in range(LINE, layout.first_stamp, LINE):
        if lane_name(stamps, lane) in (b"", name) and lock_lane(file, lane):
            if lane_name(stamps, lane) in (b"", name):
                stamps[8 * lane : 8 * lane + len(name)] = name
                return lane
            lock_lane(file, lane, unlock=True)
    return None


def _nothing(key: str, missing: Any = None, only_value: bool = False, made_by: bytes = b"", /) -> Any:
    return missing


class SharedMemory:
    """Follows the table in a run folder through the sidecar's restarts."""

    def __init__(self, run_dir: Path | None, namespace: str) -> None:
        self._run_dir = run_dir
        self._namespace = namespace
        self.forget()

    def forget(self) -> None:
        """Drop the table. It is unmapped when no thread reads it any more."""
        self.find: Find = _nothing
        self.peek: Find = _nothing
        """Like `find`, but the hit is not counted."""
        self._table: MappedTable | None = None
        self._next_check = self._next_lane_try = 0.0

    @property
    def is_mapped(self) -> bool:
        return self._table is not None

    def after_fork(self) -> None:
        """The parent keeps its lane, so the child needs one of its own."""
        self.forget()

    def find_in_new_table(self, key: str) -> bytes | None:
        """A second try after a miss, in case there is a new table."""
        return self.find(key) if self.refresh() else None

    def refresh(self) -> bool:
        """Look for a new table, unless the current one has a lease. Return whether one was found."""
        table, time = self._table, now()
        if self._run_dir is None or time < self._next_check or (table and time < table.lease[0]):
            return False
        self._next_check = time + _POLL_SECONDS
        try:
            if table and table.inode == os.stat(self._run_dir / TABLE_NAME).st_ino:
                return False
            self._table = table = MappedTable(self._run_dir, self._namespace)
        except _UNUSABLE:
            self.find, self.peek, self._table = _nothing, _nothing, None
            return False
        self._use(table)
        return True

    def _use(self, table: MappedTable) -> None:
        self._next_lane_try = now() + _LANE_RETRY_SECONDS
        self.find, self.peek = table.find if table.has_lane else self._find_without_lane, table.peek

    def _find_without_lane(
        self, key: str, missing: Any = None, only_value: bool = False, made_by: bytes = b"", /
    ) -> Any:
        """The sidecar frees the lanes of readers that have gone, so it is worth trying again."""
        if (table := self._table) is None:
            return missing
        if now() >= self._next_lane_try:
            self._next_lane_try = now() + _LANE_RETRY_SECONDS
            with suppress(*_UNUSABLE):
                table.map_stamps()
                if table is self._table:  # Another thread may have found a new table.
                    self._use(table)
        return table.find(key, missing, only_value, made_by)
