"""The cached files in the SSD's index. A file's space is reserved first, and a block counts once it has checksums."""

import os
import secrets
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from io import FileIO

from xxhash import xxh3_64_digest

from warmside.v1.files_pb2 import FileInfo, Holding
from warmside.wire.limits import BLOCK_BYTES
from warmside_sidecar.disk.index import FILES, MAX_ROWS, DiskIndex, in_pages

_INDEX_BYTES_PER_BLOCK = 320
_HOLDINGS = "SELECT id, name, pinned, (SELECT count(*) FROM blocks WHERE item = id) FROM items WHERE namespace = ?"


@dataclass
class IndexedFile:
    item: int
    file: FileInfo
    pinned: bool
    checksums: dict[int, bytes]


def load(index: DiskIndex, identity: str) -> IndexedFile | None:
    if not (item := index.find(FILES, identity)):
        return None
    file = _info(index, item)
    if file is None or file.identity != identity:
        index.discard(item)
        return None
    [(pinned,)] = index.run("SELECT pinned FROM items WHERE id = ?", item)
    return IndexedFile(
        item, file, bool(pinned), dict(index.run("SELECT number, checksums FROM blocks WHERE item = ?", item))
    )


def reserve(index: DiskIndex, file: FileInfo) -> IndexedFile | None:
    """Reserve space for a file. Returns None if it does not fit, even after all possible evictions."""
    with index.transaction():
        if old := index.find(FILES, file.identity):
            index.discard(old)
        if not index.make_room(_room_for(file)):
            return None
        indexed = enter(index, file)
    try:
        open_for_writing(index, indexed.item, file.size).close()
    except OSError:
        index.remove(indexed.item)
        raise
    return indexed


def enter(index: DiskIndex, file: FileInfo) -> IndexedFile:
    """Insert the rows of a file. The caller has made room for it."""
    # A random id, because a reader may still hold an earlier one.
    item, record = index.add(FILES, file.identity, None, item=secrets.randbits(62)), file.SerializeToString()
    index.charge(item, _room_for(file))
    index.run("INSERT INTO records VALUES (?, ?)", item, xxh3_64_digest(record) + record)
    return IndexedFile(item, file, False, {})


def open_for_writing(index: DiskIndex, item: int, size: int) -> FileIO:
    """Open the item's file, and recreate it if it was deleted or truncated."""
    if not index.run("SELECT 1 FROM items WHERE id = ?", item):
        raise FileNotFoundError("the file has been evicted")
    target = FileIO(os.open(index.file_of(item), os.O_RDWR | os.O_CREAT, 0o600), "r+")
    target.truncate(size)
    if size:
        os.posix_fallocate(target.fileno(), 0, size)
    return target


def publish(index: DiskIndex, item: int, number: int, checksums: bytes) -> bool:
    """Record a block's checksums. Returns False if the item has been removed."""
    query = "INSERT OR REPLACE INTO blocks SELECT id, ?, ? FROM items WHERE id = ?"
    index.run(query, number, checksums, item)
    return bool(index.run("SELECT changes()")[0][0])


def withdraw(index: DiskIndex, item: int, numbers: list[int]) -> None:
    with index.transaction():
        for number in numbers:
            index.run("DELETE FROM blocks WHERE item = ? AND number = ?", item, number)


def use(index: DiskIndex, identities: Iterable[str]) -> None:
    """The last one becomes the most recently used."""
    with index.transaction():
        items = [item for identity in identities if (item := index.find(FILES, identity))]
        for at in range(0, len(items), MAX_ROWS):
            index.use_all(items[at : at + MAX_ROWS])


def discard(index: DiskIndex, generations: Mapping[str, int | None]) -> None:
    """Remove files by identity. With a generation, remove only an older copy. One failure does not stop the others."""
    failure = None
    for identity, generation in generations.items():
        if item := index.find(FILES, identity):
            file = _info(index, item)
            if generation is None or file is None or file.generation < generation:
                try:
                    index.discard(item)
                except OSError as error:
                    failure = error
    if failure:
        raise failure


def inventory(index: DiskIndex, identity: str, after: bytes, limit: int) -> list[tuple[bytes, Holding]]:
    """List the file with this identity and the files below it, sorted by identity."""
    own, folder = identity.encode(), identity.rstrip("/").encode() + b"/" if identity else b""
    # Two queries, because with OR in one query, SQLite scans every file.
    rows = index.run(f"{_HOLDINGS} AND name = ?", FILES, own) if own > after else []
    below = max(after, folder), folder + b"\xff"
    rows += index.run(f"{_HOLDINGS} AND name > ? AND name < ? ORDER BY name LIMIT ?", FILES, *below, limit)
    files = ((_info(index, item) or FileInfo(), name, pinned, blocks) for item, name, pinned, blocks in rows)
    return [
        (
            name,
            Holding(path=file.path, size=file.size, cached_bytes=min(file.size, blocks * BLOCK_BYTES), pinned=pinned),
        )
        for file, name, pinned, blocks in files
    ]


def _room_for(file: FileInfo) -> int:
    return in_pages(file.size + 1) + -(-file.size // BLOCK_BYTES) * _INDEX_BYTES_PER_BLOCK


def _info(index: DiskIndex, item: int) -> FileInfo | None:
    rows = index.run("SELECT record FROM records WHERE item = ?", item)
    record = bytes(rows[0][0]) if rows else b""
    return FileInfo.FromString(record[8:]) if record[:8] == xxh3_64_digest(record[8:]) else None
