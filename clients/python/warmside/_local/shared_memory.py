"""Hits from the sidecar's shared table, without a call. Any problem here is treated as a miss."""

import mmap
import os
import struct
import sys
from pathlib import Path
from typing import Any, BinaryIO

from warmside.wire.clock import clock_id, now
from warmside.wire.table import LINE, STAMPS_NAME, TABLE_NAME, Layout, lane_name
from warmside.wire.table_reader import Find, table_reader

_POLL_SECONDS = 0.05


class MappedTable:
    """One sidecar's table, as one process reads one namespace in it."""

    def __init__(self, run_dir: Path, namespace: str) -> None:
        with open(run_dir / TABLE_NAME, "rb") as file:
            self.inode = os.fstat(file.fileno()).st_ino
            table = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        layout = Layout.unpack(table)
        if layout.clock_id != clock_id():
            raise ValueError("the table's deadlines are on another clock")
        with open(run_dir / STAMPS_NAME, "r+b") as file:
            stamps = mmap.mmap(file.fileno(), layout.stamps_bytes)
            doubles = memoryview(stamps).cast("d")
            if doubles[0] != layout.seed:
                raise ValueError("the stamps belong to another table")
            lane = _claim_lane(file, stamps, layout, namespace.encode())
        self.lease = layout.lease_of(table)
        self.find = table_reader(table, layout, doubles, namespace, doubles[lane : lane + LINE])
        self.peek = table_reader(table, layout, doubles, namespace, None)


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
        self._next_check = 0.0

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
        except (OSError, ValueError, OverflowError, struct.error):
            self.find, self.peek, self._table = _nothing, _nothing, None
            return False
        self.find, self.peek = table.find, table.peek
        return True
