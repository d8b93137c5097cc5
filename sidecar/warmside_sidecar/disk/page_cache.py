"""Reads a small value's record straight from the pages of the SSD's index, if the kernel has them in memory.

SQLite cannot promise not to wait for the disk, so it runs on a thread, and the trip there costs more than the read.
Its file format is fixed and public. A page that is being rewritten gives a record that fails its checksum.
"""

import os
import struct
from bisect import bisect_left
from functools import lru_cache
from pathlib import Path
from weakref import finalize

_INTERIOR, _LEAF = 5, 13
_PAGE_HEADER = struct.Struct(">B2xH3xI")
"""The kind of page, its number of cells, and in an interior page the child for the highest row ids."""
_MAX_DEPTH = 8
_MAX_ROW_BYTES = 64 * 1024


def _varint(data: bytes | bytearray, at: int) -> tuple[int, int]:
    """The number, and where it ends."""
    number = 0
    for end in range(at, at + 8):
        number = number << 7 | data[end] & 0x7F
        if data[end] < 0x80:
            return number, end + 1
    return number << 8 | data[at + 8], at + 9


@lru_cache
def _cell_offsets(count: int) -> struct.Struct:
    return struct.Struct(f">{count}H")


class PageCacheReader:
    """The blobs of a table that has only a row id and a blob."""

    def __init__(self, path: Path, root_page: int, page_size: int) -> None:
        self._descriptor = os.open(path, os.O_RDONLY)
        finalize(self, os.close, self._descriptor)
        self._root_page = root_page
        self._page = bytearray(page_size)

    def blob(self, row_id: int) -> bytes | None:
        """None if the read would have to wait, or the row is not found."""
        try:
            return self._find(row_id)
        except (OSError, IndexError, struct.error):
            return None

    def _find(self, row_id: int) -> bytes | None:
        page, number = self._page, self._root_page
        for _ in range(_MAX_DEPTH):
            self._load(number)
            kind, count, last_child = _PAGE_HEADER.unpack_from(page)
            if kind != _INTERIOR:
                break
            cells = _cell_offsets(count).unpack_from(page, 12)
            place = bisect_left(cells, row_id, key=lambda cell: _varint(page, cell + 4)[0])
            number = int.from_bytes(page[cells[place] : cells[place] + 4]) if place < count else last_child
        if kind != _LEAF:
            return None
        cells = _cell_offsets(count).unpack_from(page, 8)
        cell = cells[bisect_left(cells, row_id, key=lambda cell: _varint(page, _varint(page, cell)[1])[0])]
        size, at = _varint(page, cell)
        found, at = _varint(page, at)
        if found != row_id:
            return None
        row = self._row(at, size)
        return row[_varint(row, 0)[0] :]

    def _row(self, at: int, size: int) -> bytes:
        """A long row continues in a chain of overflow pages."""
        page, room = self._page, len(self._page) - 4
        most, least = len(page) - 35, (len(page) - 12) * 32 // 255 - 23
        if size <= most:
            return bytes(page[at : at + size])
        if size > _MAX_ROW_BYTES:
            raise IndexError
        if (here := least + (size - least) % room) > most:
            here = least
        pieces, following = [page[at : at + here]], page[at + here : at + here + 4]
        for left in range(size - here, 0, -room):
            self._load(int.from_bytes(following))
            pieces.append(page[4 : 4 + left])
            following = page[:4]
        return b"".join(pieces)

    def _load(self, number: int) -> None:
        size = len(self._page)
        if os.preadv(self._descriptor, [self._page], (number - 1) * size, os.RWF_NOWAIT) < size:
            raise BlockingIOError
