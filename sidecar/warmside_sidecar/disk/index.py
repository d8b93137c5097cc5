"""The SQLite index of the disk folder, which also enforces the budget. Only one thread may use it.

An item is a value or a file. Small values live in the index. Other items have their own file, whose space is reserved
in the index first. Nothing is synced, because data that a crash damages fails its checksum. No query uses RETURNING,
because some distributions still ship an SQLite before 3.35.
"""

import json
import os
import shutil
import sqlite3
from collections import Counter, deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import chain, count
from pathlib import Path
from typing import Any

import psutil

from warmside.errors import InvalidArgument
from warmside_common.process.folders import share

FORMAT_VERSION = 1
FILES = "/"
"""The namespace of files. No namespace of values can have this name."""
_DISCARDED = "//"
"""The namespace of removed files whose path a stream still uses."""

PAGE = 4096
MAX_ROWS = 192
"""The rows in one statement. An SQLite before 3.32 takes only 999 arguments.

A batch uses few statements, because each must win the GIL back from the event loop.
"""
_FULL_SHARE = 0.95
"""The rest is for SQLite's journal."""
_ROW_ALLOWANCE = 4 * PAGE
INDEX_ERRORS = (sqlite3.Error, ValueError, TypeError, AttributeError)
"""A corrupt index also yields missing rows, and values of wrong types."""
_IS_LISTED = "id IN (SELECT value FROM json_each(?))"

_SCHEMA = f"""
    PRAGMA page_size = {PAGE};
    PRAGMA auto_vacuum = FULL;
    BEGIN;
    CREATE TABLE items (
        id INTEGER PRIMARY KEY,
        namespace TEXT NOT NULL,
        name BLOB NOT NULL,
        expires REAL,
        used INTEGER NOT NULL,
        file_bytes INTEGER NOT NULL DEFAULT 0,
        pinned INTEGER NOT NULL DEFAULT 0,
        UNIQUE (namespace, name)
    );
    CREATE INDEX items_by_use ON items (pinned, used);
    CREATE INDEX items_by_expiry ON items (expires) WHERE expires IS NOT NULL;
    CREATE TABLE records (item INTEGER PRIMARY KEY, record BLOB NOT NULL);
    CREATE TABLE blocks (item INTEGER, number INTEGER, checksums BLOB, PRIMARY KEY (item, number)) WITHOUT ROWID;
    CREATE TABLE notes (name TEXT PRIMARY KEY, content BLOB NOT NULL) WITHOUT ROWID;
    PRAGMA user_version = {FORMAT_VERSION};
    COMMIT;
"""
_FILTER_PLACES = 1 << 22
_MAX_FILTER_COUNT = 255
_MAX_COUNTED_AT_START = 500_000
"""Counting more names would delay the start."""


def in_pages(size: int) -> int:
    return -(-size // PAGE) * PAGE


@dataclass(frozen=True)
class Eviction:
    namespace: str
    name: str
    file_bytes: int
    for_room: bool


class CountingBloomFilter:
    """Has the index's names, so that most misses need no trip to the disk thread.

    It uses one hash. A wrong count costs only a needless lookup or fetch.
    """

    def __init__(self) -> None:
        self._counts = bytearray(_FILTER_PLACES)
        self.is_complete = False

    def count(self, namespace: str, name: bytes, change: int) -> None:
        place = hash((namespace, name)) % _FILTER_PLACES
        if self._counts[place] < _MAX_FILTER_COUNT:
            self._counts[place] = max(0, self._counts[place] + change)

    def may_have(self, namespace: str, key: str) -> bool:
        return not self.is_complete or self._counts[hash((namespace, key.encode())) % _FILTER_PLACES] > 0


class DiskIndex:
    def __init__(
        self, folder: Path, budget: int, floor: int, protected: Mapping[int, int], group: int | None = None
    ) -> None:
        """`floor` bytes must stay free on the real disk. `protected` has item ids, and another thread changes it."""
        self.folder = folder
        self._path = folder / "warmside-index.sqlite"
        self._items = folder / "warmside-items"
        self._limit = int(budget * _FULL_SHARE)
        self._floor = floor
        self._group = group
        self._protected = protected
        self.max_item_bytes = self._limit - self._limit // 1024 - 24 * PAGE
        self.evicted: deque[Eviction] = deque()
        """The evicted items, for the owner to collect."""
        self._database = sqlite3.connect(":memory:")
        try:
            self._open()
        except INDEX_ERRORS as error:
            if not is_damage(error):
                self.close()
                raise
            self.start_afresh()

    def close(self) -> None:
        self._database.close()

    def start_afresh(self) -> None:
        self.close()
        for suffix in ("", "-journal"):
            Path(f"{self._path}{suffix}").unlink(missing_ok=True)
        self._open()

    def run(self, query: str, *arguments: object) -> list[Any]:
        return self._database.execute(query, arguments).fetchall()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        self.run("BEGIN")
        try:
            yield
            self.run("COMMIT")
        except BaseException:
            self._database.rollback()
            self._load_totals()
            raise

    @property
    def used_bytes(self) -> int:
        [(pages,)], [(free_pages,)] = self.run("PRAGMA page_count"), self.run("PRAGMA freelist_count")
        return int(self._file_bytes + (pages - free_pages) * PAGE)

    def file_of(self, item: int) -> Path:
        return self._items / str(item)

    def share_file(self, item: int) -> None:
        """Let apps open it by its path."""
        with suppress(FileNotFoundError):
            share(self.file_of(item), self._group, 0o040)

    def find(self, namespace: str, name: str) -> int | None:
        rows = self.run("SELECT id FROM items WHERE namespace = ? AND name = ?", namespace, name.encode())
        return int(rows[0][0]) if rows else None

    def add(self, namespace: str, name: str, expires: float | None, item: int | None = None) -> int:
        self._uses += 1
        self.counts[namespace] += 1
        self.bloom_filter.count(namespace, name.encode(), 1)
        query = "INSERT INTO items (id, namespace, name, expires, used) VALUES (?, ?, ?, ?, ?)"
        return self._database.execute(query, (item, namespace, name.encode(), expires, self._uses)).lastrowid or 0

    def add_all(self, expiries: Mapping[tuple[str, str], float]) -> range:
        [(last,)] = self.run("SELECT coalesce(max(id), 0) FROM items")
        items, rows = range(last + 1, last + 1 + len(expiries)), []
        for item, ((namespace, name), expires) in zip(items, expiries.items(), strict=True):
            self._uses += 1
            self.counts[namespace] += 1
            self.bloom_filter.count(namespace, name.encode(), 1)
            rows.append((item, namespace, name.encode(), expires, self._uses))
        self.insert("items (id, namespace, name, expires, used)", rows)
        return items

    def insert(self, table: str, rows: Sequence[tuple[object, ...]]) -> None:
        if rows:
            self.run(f"INSERT INTO {table} VALUES {_places(rows)}", *chain.from_iterable(rows))

    def use_all(self, items: Sequence[int]) -> None:
        """In this order, in one statement."""
        if items:
            order = f"(SELECT column2 FROM (VALUES {_places([(0, 0)] * len(items))}) WHERE column1 = id)"
            uses = chain.from_iterable(zip(items, count(self._uses + 1)))
            self.run(f"UPDATE items SET used = {order} WHERE {_IS_LISTED}", *uses, json.dumps(items))
            self._uses += len(items)

    def make_room(self, size: int) -> bool:
        """Evict least recently used items until `size` more bytes fit. If they cannot fit, evict nothing."""
        needed = size + _ROW_ALLOWANCE
        if size and (short := self._shortfall(needed)) > 0:
            query = f"SELECT total(file_bytes) FROM items WHERE {_IS_LISTED} AND NOT pinned"
            if short > self.used_bytes - self._pinned_bytes - self.run(query, self._protected_ids())[0][0]:
                return False
        while self._shortfall(needed) > 0:
            if not self.evict("pinned = 0 ORDER BY used LIMIT 1", for_room=True):
                return False
        return True

    def charge(self, item: int, size: int) -> None:
        self.run("UPDATE items SET file_bytes = file_bytes + ? WHERE id = ?", size, item)
        self._file_bytes += size

    def pin(self, item: int, *, pinned: bool = True) -> None:
        for (file_bytes,) in self.run("SELECT file_bytes FROM items WHERE id = ? AND pinned != ?", item, pinned):
            self.run("UPDATE items SET pinned = ? WHERE id = ?", pinned, item)
            self._pinned_bytes += file_bytes if pinned else -file_bytes

    def evict(self, condition: str, *arguments: object, for_room: bool = False) -> int:
        query = f"SELECT id, namespace, name, file_bytes FROM items WHERE NOT {_IS_LISTED} AND {condition}"
        rows = self.run(query, self._protected_ids(), *arguments)
        for item, namespace, name, file_bytes in rows:
            self.remove(item)
            self.evicted.append(Eviction(namespace, name.decode(errors="replace"), file_bytes, for_room))
        return len(rows)

    def discard(self, item: int) -> None:
        """Remove a file or, while it is protected, only its name."""
        if item not in self._protected:
            self.remove(item)
            return
        self.pin(item, pinned=False)
        [(name,)], number = self.run("SELECT name FROM items WHERE id = ?", item), b"%d" % item
        self.run("UPDATE items SET namespace = ?, name = ? WHERE id = ?", _DISCARDED, number, item)
        self.bloom_filter.count(FILES, name, -1)
        self.bloom_filter.count(_DISCARDED, number, 1)
        self.counts.update({FILES: -1, _DISCARDED: 1})

    def remove_discarded(self) -> None:
        self.evict("namespace = ?", _DISCARDED)

    def remove(self, item: int) -> None:
        query = "SELECT namespace, name, file_bytes, pinned FROM items WHERE id = ?"
        [(namespace, name, file_bytes, pinned)] = self.run(query, item)
        if file_bytes:  # The file goes first, so that a crash leaves no bytes that the index has forgotten.
            with suppress(FileNotFoundError):
                os.truncate(self.file_of(item), 0)  # Otherwise open readers would keep the space in use.
                self.file_of(item).unlink()
            self.run("DELETE FROM blocks WHERE item = ?", item)
        self.run("DELETE FROM records WHERE item = ?", item)
        self.run("DELETE FROM items WHERE id = ?", item)
        self._file_bytes -= file_bytes
        self._pinned_bytes -= file_bytes * pinned
        self._count_removal(namespace, name)

    def remove_all(self, names: Sequence[tuple[str, str]]) -> None:
        """Remove those of the named values that exist."""
        if not names:
            return
        rows = [(place, namespace, name.encode()) for place, (namespace, name) in enumerate(names)]
        query = f"""
            SELECT json_group_array(json_array(column1, id, file_bytes))
            FROM (VALUES {_places(rows)}) CROSS JOIN items ON namespace = column2 AND name = column3
        """
        in_index = []
        for place, item, file_bytes in json.loads(self.run(query, *chain.from_iterable(rows))[0][0]):
            if file_bytes:
                self.remove(item)
            else:
                in_index.append(item)
                self._count_removal(*rows[place][1:])
        if in_index:
            self.run("DELETE FROM records WHERE item IN (SELECT value FROM json_each(?))", json.dumps(in_index))
            self.run("DELETE FROM items WHERE id IN (SELECT value FROM json_each(?))", json.dumps(in_index))

    def _count_removal(self, namespace: str, name: bytes) -> None:
        self.counts[namespace] -= 1
        self.bloom_filter.count(namespace, name, -1)
        if not self.counts[namespace]:
            del self.counts[namespace]

    def _shortfall(self, size: int) -> int:
        [(free_pages,)] = self.run("PRAGMA freelist_count")  # The commit releases them.
        free = psutil.disk_usage(str(self.folder)).free + free_pages * PAGE
        return int(size - min(self._limit - self.used_bytes, free - self._floor))

    def _protected_ids(self) -> str:
        return json.dumps(list(self._protected))

    def _open(self) -> None:
        self._database = sqlite3.connect(self._path, isolation_level=None)
        [(version,)] = self.run("PRAGMA user_version")
        if version > FORMAT_VERSION:
            raise InvalidArgument(f"{self._path} has format {version}, from a newer Warmside; use another --disk-dir")
        if not version:
            shutil.rmtree(self._items, ignore_errors=True)
            self._database.executescript(_SCHEMA)
        self._database.executescript(
            "PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = TRUNCATE; PRAGMA synchronous = OFF"
        )
        self._items.mkdir(exist_ok=True)
        self._items.chmod(0o700)
        share(self._items, self._group, 0o010)
        self._load_totals()
        self._build_bloom_filter()
        with self.transaction():
            self.remove_discarded()
            self.make_room(0)  # The budget may be smaller than last time.
        self.evicted.clear()

    def _build_bloom_filter(self) -> None:
        self.bloom_filter = CountingBloomFilter()
        if self.counts.total() <= _MAX_COUNTED_AT_START:
            for namespace, name in self._database.execute("SELECT namespace, name FROM items"):
                self.bloom_filter.count(namespace, name, 1)
            self.bloom_filter.is_complete = True

    def _load_totals(self) -> None:
        [totals] = self.run("SELECT total(file_bytes), total(file_bytes * pinned), coalesce(max(used), 0) FROM items")
        self._file_bytes, self._pinned_bytes, self._uses = map(int, totals)
        self.counts = Counter[str](dict(self.run("SELECT namespace, count(*) FROM items GROUP BY namespace")))


def _places(rows: Sequence[tuple[object, ...]]) -> str:
    return ",".join([f"({','.join('?' * len(rows[0]))})"] * len(rows))


def is_damage(error: Exception) -> bool:
    """Whether the index is corrupt. A new index would not fix a disk that is full, failing or read-only."""
    io_errors = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_READONLY, sqlite3.SQLITE_CANTOPEN)
    return not isinstance(error, InvalidArgument) and getattr(error, "sqlite_errorcode", 0) & 0xFF not in io_errors
