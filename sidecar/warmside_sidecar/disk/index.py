"""The SQLite index of the disk folder, and the budget that it keeps. For one thread.

An item is a value or a file. Small values live in the index; everything else has a file of its own, for
which room is reserved in the index first. Nothing is synced: whatever a crash damages fails its checksum.
"""

import shutil
import sqlite3
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from warmside.errors import InvalidArgument

FORMAT_VERSION = 1
FILES = "/"
"""The namespace of files. No namespace of values can have this name."""

PAGE = 4096
_FULL_SHARE = 0.95
"""The rest is for SQLite's journal."""
_ROW_ALLOWANCE = 4 * PAGE

_SCHEMA = f"""
    PRAGMA page_size = {PAGE};
    PRAGMA auto_vacuum = FULL;
    BEGIN;
    CREATE TABLE items (
        id INTEGER PRIMARY KEY,
        namespace TEXT NOT NULL,
        name BLOB NOT NULL,
        version TEXT NOT NULL,
        expires REAL,
        used INTEGER NOT NULL,
        file_bytes INTEGER NOT NULL,
        UNIQUE (namespace, name)
    );
    CREATE INDEX items_by_use ON items (used);
    CREATE INDEX items_by_expiry ON items (expires) WHERE expires IS NOT NULL;
    CREATE TABLE records (item INTEGER PRIMARY KEY, record BLOB NOT NULL);
    CREATE TABLE blocks (item INTEGER, number INTEGER, checksums BLOB, PRIMARY KEY (item, number)) WITHOUT ROWID;
    PRAGMA user_version = {FORMAT_VERSION};
    COMMIT;
"""


def in_pages(size: int) -> int:
    return -(-size // PAGE) * PAGE


class DiskIndex:
    def __init__(self, folder: Path, budget: int) -> None:
        self._path = folder / "warmside-index.sqlite"
        self._items = folder / "warmside-items"
        self._limit = int(budget * _FULL_SHARE)
        self.largest_item = self._limit - self._limit // 1024 - 16 * PAGE
        self.evicted: list[tuple[str, str]] = []
        """The values that were removed unasked, for the owner to collect."""
        self._database = sqlite3.connect(":memory:")
        try:
            self._open()
        except sqlite3.DatabaseError:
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

    def find(self, namespace: str, name: str) -> tuple[int, str] | None:
        """An item's id and version."""
        rows = self.run("SELECT id, version FROM items WHERE namespace = ? AND name = ?", namespace, name.encode())
        return rows[0] if rows else None

    def add(self, namespace: str, name: str, version: str, expires: float | None) -> int:
        self._uses += 1
        self.counts[namespace] += 1
        query = "INSERT INTO items (namespace, name, version, expires, used, file_bytes) VALUES (?, ?, ?, ?, ?, 0)"
        return self._database.execute(query, (namespace, name.encode(), version, expires, self._uses)).lastrowid or 0

    def use(self, item: int) -> None:
        self._uses += 1
        self.run("UPDATE items SET used = ? WHERE id = ?", self._uses, item)

    def make_room(self, size: int, sparing: int = 0) -> bool:
        """Evict whole items, least recently used first, until `size` more bytes fit."""
        while self.used_bytes + size + _ROW_ALLOWANCE > self._limit:
            if not self.evict("id != ? ORDER BY used LIMIT 1", sparing):
                return False
        return True

    def charge(self, item: int, size: int) -> None:
        self.run("UPDATE items SET file_bytes = file_bytes + ? WHERE id = ?", size, item)
        self._file_bytes += size

    def evict(self, condition: str, *arguments: object) -> int:
        rows = self.run(f"SELECT id, namespace, name FROM items WHERE {condition}", *arguments)
        for item, namespace, name in rows:
            self.remove(item)
            if namespace != FILES:
                self.evicted.append((namespace, name.decode(errors="replace")))
        return len(rows)

    def remove(self, item: int) -> None:
        [(namespace, file_bytes)] = self.run("SELECT namespace, file_bytes FROM items WHERE id = ?", item)
        if file_bytes:  # The file goes first, so that a crash leaves no bytes that the index has forgotten.
            self.file_of(item).unlink(missing_ok=True)
            self.run("DELETE FROM blocks WHERE item = ?", item)
        self.run("DELETE FROM records WHERE item = ?", item)
        self.run("DELETE FROM items WHERE id = ?", item)
        self._file_bytes -= file_bytes
        self.counts[namespace] -= 1
        if not self.counts[namespace]:
            del self.counts[namespace]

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
        self._load_totals()
        with self.transaction():
            self.make_room(0)  # The budget may be smaller than last time.
        self.evicted.clear()

    def _load_totals(self) -> None:
        [(file_bytes, uses)] = self.run("SELECT total(file_bytes), coalesce(max(used), 0) FROM items")
        self._file_bytes, self._uses = int(file_bytes), int(uses)
        self.counts = Counter[str](dict(self.run("SELECT namespace, count(*) FROM items GROUP BY namespace")))
