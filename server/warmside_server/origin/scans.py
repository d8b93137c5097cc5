"""Reads folders into sorted listings, within a fixed amount of memory, however large they are and however many ask.

* A scan passes over a folder once, on an adapter's thread. It keeps the first 16 MiB of records after a given key. A
  larger folder takes another scan for each further part.
* A folder has one scan at a time. A caller for whom that began too early waits for it, and shares the next one.
* A scan that finds a large folder gives up, and starts again when it has one of two permits. So small folders never
  wait behind large ones, and few threads compete with the event loop.
"""

import asyncio
import sys
import threading
from bisect import bisect_right
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from cachetools import TTLCache

from warmside.wire.clock import now
from warmside.wire.limits import MIB
from warmside_common.admission import Bound
from warmside_common.tasks import Tasks
from warmside_server.origin.adapter import Child

_SMALL_BYTES, _LARGE_BYTES, _KEPT_BYTES = MIB // 2, 16 * MIB, 64 * MIB
_KEPT_FOLDERS, _KEPT_PARTS, _KEPT_SECONDS = 256, 4, 600
_LARGE_SCANS, _MAX_LARGE_FOLDERS = 2, 8
_SORT_EVERY = 16_384
"""A sort holds the GIL, so it must never have much to do."""
_BYTES_OF_A_RECORD = sys.getsizeof(b"") + 16

Encode = Callable[[Child], bytes | None]
"""Makes a child's record: its key, a NUL, and more that does not start with 0xFF. None leaves the child out."""
Collected = tuple[list[bytes], bool]
Scan = Callable[[str, Callable[[Iterator[Child]], Collected]], Awaitable[Collected]]


@dataclass(frozen=True, eq=False)
class Listing:
    """A folder's records whose keys follow `after`, in order."""

    folder: str
    after: bytes
    records: list[bytes]
    reaches_end: bool
    size: int
    started: float
    ended: float
    seconds: float
    """How long the scan took, without its wait for a permit."""

    def place_after(self, key: bytes) -> int:
        return bisect_right(self.records, key + b"\0\xff")

    def continues(self, key: bytes) -> bool:
        """Whether it has the records that come next after this key."""
        return self.after <= key and (self.reaches_end or self.place_after(key) < len(self.records))


def key_of(record: bytes) -> bytes:
    return record[: record.index(0)]


class _Flight(NamedTuple):
    task: asyncio.Task[Listing]
    after: bytes
    started: float


class Scans:
    def __init__(self, scan: Scan, tasks: Tasks) -> None:
        self._scan = scan
        self._tasks = tasks
        self._flights: dict[tuple[str, Encode], _Flight] = {}
        self._kept: TTLCache[tuple[str, Encode], list[Listing]] = TTLCache(_KEPT_BYTES, _KEPT_SECONDS, now, _weight)
        """The latest comes first."""
        self._large_folders = Bound(_MAX_LARGE_FOLDERS, "listings of large folders")
        self._permits = asyncio.Semaphore(_LARGE_SCANS)

    def free_expired(self) -> None:
        self._kept.expire()

    async def listing(
        self, folder: str, encode: Encode, after: bytes, since: float, or_if: Callable[[Listing], bool] | None = None
    ) -> Listing:
        """A listing that continues after the key. Its scan began at `since` or later, or it suits `or_if`."""
        name, since = (folder, encode), max(since, now() - _KEPT_SECONDS)
        while True:
            for kept in self._kept.get(name, ()):
                if kept.continues(after) and (kept.started >= since or (or_if and or_if(kept))):
                    return kept
            if (flight := self._flights.get(name)) is None:
                started = now()
                task = self._tasks.start(self._fly(folder, encode, after, started))
                self._flights[name] = flight = _Flight(task, after, started)
            if flight.after == after and flight.started >= since:
                return await asyncio.shield(flight.task)
            await asyncio.wait([flight.task])

    async def _fly(self, folder: str, encode: Encode, after: bytes, started: float) -> Listing:
        name, abandoned = (folder, encode), threading.Event()
        collect = partial(_collect, encode=encode, after=after, abandoned=abandoned)
        began = started
        try:
            records, reaches_end = await self._scan(folder, partial(collect, is_small=True))
            if not reaches_end:
                with self._large_folders:
                    async with self._permits:
                        began = now()
                        records, reaches_end = await self._scan(folder, partial(collect, is_small=False))
        finally:
            abandoned.set()  # After a timeout, the thread is still at work.
            del self._flights[name]
        size = sum(map(len, records)) + _BYTES_OF_A_RECORD * len(records)
        listing = Listing(folder, after, records, reaches_end, size, started, now(), now() - began)
        others = (kept for kept in self._kept.get(name, ()) if not _has_all_of(listing, kept))
        self._kept[name] = [listing, *others][:_KEPT_PARTS]
        return listing


def _has_all_of(new: Listing, old: Listing) -> bool:
    return new.after == old.after or (new.after < old.after and new.reaches_end)


def _weight(listings: list[Listing]) -> int:
    return max(_KEPT_BYTES // _KEPT_FOLDERS, min(_KEPT_BYTES, sum(listing.size for listing in listings)))


def _collect(
    children: Iterator[Child], encode: Encode, after: bytes, abandoned: threading.Event, *, is_small: bool
) -> Collected:
    """The first records after a key, and whether those are all. A small scan stops as soon as they are not."""
    records: list[bytes] = []
    floor, ceiling, size, unsorted = after + b"\0\xff" if after else b"", None, 0, 0
    for count, child in enumerate(children):
        if abandoned.is_set() or (is_small and max(size, count * _BYTES_OF_A_RECORD) > _SMALL_BYTES):
            return [], False
        if (record := encode(child)) is None or record <= floor or (ceiling and record >= ceiling):
            continue
        records.append(record)
        size += len(record) + _BYTES_OF_A_RECORD
        if (unsorted := unsorted + 1) == _SORT_EVERY or size > _LARGE_BYTES + _LARGE_BYTES // 8:
            records.sort()
            size, ceiling, unsorted = *_trim(records, size, ceiling), 0
    records.sort()
    return records, _trim(records, size, ceiling)[1] is None


def _trim(records: list[bytes], size: int, ceiling: bytes | None) -> tuple[int, bytes | None]:
    """Drop the last keys until the rest fits. Returns the new size, and the first key that is left out."""
    while size > _LARGE_BYTES or (ceiling and records[-1] >= ceiling):
        ceiling = key_of(last := records.pop())
        size -= len(last) + _BYTES_OF_A_RECORD
    return size, ceiling
