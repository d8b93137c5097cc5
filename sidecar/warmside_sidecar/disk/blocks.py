"""Blocks of files on the SSD: reserved, written, and only then published with their checksums."""

import os
from contextlib import suppress

from xxhash import xxh3_64_digest, xxh3_64_intdigest

from warmside.v1.files_pb2 import FileInfo
from warmside.wire.limits import BLOCK_BYTES
from warmside_sidecar.disk.index import FILES, DiskIndex, in_pages

GRAIN = 64 * 1024
"""Each so many bytes have a checksum, so that a small read need not check a whole block."""


def read(index: DiskIndex, file: FileInfo, start: int, end: int) -> bytes | None:
    """A range within one block. None if the block is not here, or no longer: a damaged one is dropped."""
    item, number = _item_of(index, file), start // BLOCK_BYTES
    rows = index.run("SELECT checksums FROM blocks WHERE item = ? AND number = ?", item, number)
    if item is None or not rows or not rows[0][0]:
        return None
    first, last = start // GRAIN * GRAIN, min(file.size, -(-end // GRAIN) * GRAIN)
    data = b""
    with suppress(FileNotFoundError), open(index.file_of(item), "rb", buffering=0) as content:
        data = os.pread(content.fileno(), last - first, first)
    checksums, skipped = _checksums(file, first, data), first % BLOCK_BYTES // GRAIN * 8
    if len(data) < last - first or checksums != rows[0][0][skipped : skipped + len(checksums)]:
        _publish(index, item, number, None)
        return None
    return data[start - first : end - first]


def write(index: DiskIndex, file: FileInfo, number: int, data: bytes) -> None:
    with index.transaction():
        item = _item_of(index, file)
        if item is None:
            remove(index, file.path)
            item = index.add(FILES, file.path, _version(file), None)
        index.use(item)
        if not index.run("SELECT 1 FROM blocks WHERE item = ? AND number = ?", item, number):
            if not index.make_room(in_pages(len(data)), sparing=item):
                return
            index.charge(item, in_pages(len(data)))
            index.run("INSERT INTO blocks VALUES (?, ?, NULL)", item, number)
    index.file_of(item).touch()
    with open(index.file_of(item), "r+b") as content:
        content.seek(number * BLOCK_BYTES)
        content.write(data)
    _publish(index, item, number, _checksums(file, number * BLOCK_BYTES, data))


def next_present(index: DiskIndex, file: FileInfo, number: int) -> int | None:
    """The first block from `number` on that is here."""
    query = "SELECT min(number) FROM blocks WHERE item = ? AND number >= ? AND checksums IS NOT NULL"
    found: int | None = index.run(query, _item_of(index, file), number)[0][0]
    return found


def is_whole(index: DiskIndex, file: FileInfo) -> bool:
    [(count,)] = index.run("SELECT count(checksums) FROM blocks WHERE item = ?", _item_of(index, file))
    return bool(count * BLOCK_BYTES >= file.size)


def note_use(index: DiskIndex, file: FileInfo) -> None:
    if item := _item_of(index, file):
        index.use(item)


def remove(index: DiskIndex, path: str) -> None:
    if found := index.find(FILES, path):
        index.remove(found[0])


def _item_of(index: DiskIndex, file: FileInfo) -> int | None:
    found = index.find(FILES, file.path)
    return found[0] if found and found[1] == _version(file) else None


def _publish(index: DiskIndex, item: int, number: int, checksums: bytes | None) -> None:
    index.run("UPDATE blocks SET checksums = ? WHERE item = ? AND number = ?", checksums, item, number)


def _version(file: FileInfo) -> str:
    """With the size, for callers name both, and a wrong size must not cut a block short for everyone."""
    return f"{file.version}/{file.size}"


def _checksums(file: FileInfo, start: int, data: bytes) -> bytes:
    """Seeded with where the bytes belong, so that not even a damaged index can pass off others for them."""
    seed, view = xxh3_64_intdigest(f"{file.path}\0{_version(file)}".encode()), memoryview(data)
    return b"".join(xxh3_64_digest(view[at : at + GRAIN], seed ^ (start + at)) for at in range(0, len(data), GRAIN))
