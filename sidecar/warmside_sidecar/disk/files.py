"""The files on this host's SSD, as the event loop sees them."""

import asyncio
import os
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from io import FileIO
from weakref import WeakValueDictionary

from warmside.errors import LimitReached
from warmside.v1.files_pb2 import FileInfo, Holding
from warmside_common.events import EventOutbox
from warmside_common.recent import Recent
from warmside_common.tasks import Tasks
from warmside_sidecar.disk import shelf
from warmside_sidecar.disk.cached_file import CachedFile
from warmside_sidecar.disk.index import FILES, DiskIndex
from warmside_sidecar.disk.worker import Disk

_THREADS = 8
_OPEN_FILES = 400
_PAGE = 500
_BLOCKS_CHECKED_AT_ONCE = 64
_USE_SECONDS = 1.0
_VERIFIED_SECONDS = 10.0

Lookup = asyncio.Task[CachedFile | None]


class DiskFiles:
    def __init__(self, disk: Disk, events: EventOutbox, tasks: Tasks) -> None:
        self.disk = disk
        self._events = events
        self._tasks = tasks
        self._threads = ThreadPoolExecutor(_THREADS, "blocks")
        self._known: Recent[str, Lookup] = Recent(_OPEN_FILES)
        self._just_used: Recent[str, bool] = Recent(1, _USE_SECONDS)  # Only the very latest use may go unrepeated.
        self._verified: Recent[int, object] = Recent(_OPEN_FILES, _VERIFIED_SECONDS)
        self._in_use: WeakValueDictionary[int, CachedFile] = WeakValueDictionary()
        disk.on_evicted.append(self._evicted)
        disk.on_trouble = self._known.clear

    async def find(self, identity: str) -> CachedFile | None:
        """Whatever version is here, whole or not."""
        if (lookup := self._known.get(identity)) is None:
            self._known.put(identity, lookup := self._tasks.start(self._load(identity)))
        return lookup.result() if lookup.done() else await asyncio.shield(lookup)

    async def copy_of(self, file: FileInfo) -> CachedFile | None:
        cached = await self.find(file.identity)
        return cached if cached and cached.is_copy_of(file) else None

    async def reserve(self, file: FileInfo) -> CachedFile:
        """The copy of this version, or room for it, in the place of any other."""
        if not (cached := await self.copy_of(file)):
            self._known.put(file.identity, making := self._tasks.start(self._reserve(file)))
            if not (cached := await asyncio.shield(making)):
                raise LimitReached(
                    f"{file.path!r} does not fit the SSD beside what is pinned or open, or the disk is full"
                )
        return cached

    def use(self, identity: str) -> None:
        if not self._just_used.get(identity):
            self._just_used.put(identity, True)
            self._tasks.start(self.disk.run(partial(shelf.use, identity=identity), None))

    def discard(self, doomed: Mapping[str, int | None]) -> asyncio.Task[None]:
        """As `shelf.discard`. From now on they are not found. A stream with a path keeps the bytes until it ends."""
        for identity in doomed:
            self._known.pop(identity)
        return self._tasks.start(self.disk.run(partial(shelf.discard, doomed=doomed), None, essential=True))

    async def pin(self, cached: CachedFile) -> None:
        await self.disk.run(lambda index: index.pin(cached.item), None)
        cached.pinned = True

    @contextmanager
    def protecting(self, cached: CachedFile) -> Iterator[None]:
        """Keep it from being evicted, unless that has happened already."""
        self.disk.protected[cached.item] += 1
        try:
            yield
        finally:
            self.disk.protected[cached.item] -= 1
            if not self.disk.protected[cached.item]:
                del self.disk.protected[cached.item]
                self._tasks.start(self.disk.run(DiskIndex.remove_discarded, None))

    async def read(self, cached: CachedFile, start: int, end: int, number: int) -> memoryview | None:
        if (data := await cached.read(start, end)) is None:
            await self._damaged(cached, [number])
        return data

    async def verify(self, cached: CachedFile) -> bool:
        """Check all that is here, unless that has just been done. Say whether it is the whole file."""
        loop = asyncio.get_running_loop()
        is_indexed = await self._is_indexed(cached)
        await self.disk.run(lambda index: index.share_file(cached.item), None)
        async with cached.verifying:
            state = await loop.run_in_executor(self._threads, cached.settled_state)
            if state is None or self._verified.get(cached.item) != state:
                numbers, damaged = sorted(cached.checksums), []
                for at in range(0, len(numbers), _BLOCKS_CHECKED_AT_ONCE):
                    some = numbers[at : at + _BLOCKS_CHECKED_AT_ONCE]
                    damaged += await loop.run_in_executor(self._threads, cached.damaged_blocks, some)
                await self._damaged(cached, damaged)
                self._verified.put(cached.item, state)
        return is_indexed and cached.is_whole

    async def writer(self, cached: CachedFile) -> Callable[[int, memoryview], "asyncio.Task[None]"]:
        """A function that writes one block, and then publishes it. The file closes with its last write."""
        target = await self.disk.run(partial(shelf.open_for_writing, item=cached.item, size=cached.file.size), None)
        if target is None:
            raise LimitReached(f"the SSD could not take {cached.file.path!r}")
        cached.reopen()
        return lambda number, data: self._tasks.start(self._write(cached, target, number, data))

    async def inventory(self, identity: str) -> AsyncIterator[list[tuple[str, Holding]]]:
        after = b""
        while page := await self.disk.run(partial(shelf.inventory, identity=identity, after=after, limit=_PAGE), None):
            after = page[-1][0]
            yield [(name.decode(errors="replace"), holding) for name, holding in page]

    async def sizes(self) -> tuple[int, int]:
        """The files, and the bytes of everything."""
        return await self.disk.run(lambda index: (index.counts[FILES], index.used_bytes), (0, 0))

    async def _write(self, cached: CachedFile, target: FileIO, number: int, data: memoryview) -> None:
        start, _ = cached.span(number)
        try:
            written = await asyncio.get_running_loop().run_in_executor(
                self._threads, lambda: os.pwrite(target.fileno(), data, start)
            )
        except OSError as error:
            self.disk.complain(error)
            written = 0
        checksums = cached.digest(start, data)
        publish = partial(shelf.publish, item=cached.item, number=number, checksums=checksums)
        if written < len(data) or not await self.disk.run(publish, False):
            raise LimitReached(f"the SSD could not take {cached.file.path!r}")
        cached.checksums[number] = checksums

    async def _load(self, identity: str) -> CachedFile | None:
        shelved = await self.disk.run(partial(shelf.load, identity=identity), False)
        if shelved is False:  # The disk did not answer, which is no reason to remember that the file is not there.
            self._known.pop(identity)
        return self._open(shelved) if isinstance(shelved, shelf.Shelved) else None

    async def _reserve(self, file: FileInfo) -> CachedFile | None:
        shelved = await self.disk.run(partial(shelf.reserve, file=file), None)
        return self._open(shelved) if shelved else None

    def _open(self, shelved: shelf.Shelved) -> CachedFile:
        """A copy that is under way, and its readers, must share one account of which blocks are there."""
        return self._in_use.setdefault(
            shelved.item, CachedFile(shelved, self.disk.file_of(shelved.item), self._threads)
        )

    async def _damaged(self, cached: CachedFile, numbers: list[int]) -> None:
        """An evicted file reads short as well, but that is no news."""
        lost = [number for number in numbers if cached.checksums.pop(number, None)]
        if lost and await self._is_indexed(cached):
            self._events.emit("cache_error", path=cached.file.path, tier="disk", error="damaged blocks were dropped")
            await self.disk.run(partial(shelf.withdraw, item=cached.item, numbers=lost), None)

    async def _is_indexed(self, cached: CachedFile) -> bool:
        return await self.disk.run(lambda index: index.find(FILES, cached.file.identity), None) == cached.item

    def _evicted(self, namespace: str, name: str) -> None:
        if namespace == FILES and (lookup := self._known.get(name)) and lookup.done():
            self._known.pop(name)
