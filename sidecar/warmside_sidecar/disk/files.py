"""The async interface to the files on this host's SSD."""

import asyncio
import os
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from io import FileIO
from weakref import WeakValueDictionary

from cachetools import LRUCache, TTLCache

from warmside.errors import LimitReached
from warmside.v1.files_pb2 import FileInfo, Holding
from warmside.wire.clock import now
from warmside_common.events import EventOutbox
from warmside_common.tasks import Tasks
from warmside_sidecar.disk import file_index
from warmside_sidecar.disk.cached_file import CachedFile
from warmside_sidecar.disk.index import FILES, DiskIndex
from warmside_sidecar.disk.retired import RetiredCopies
from warmside_sidecar.disk.worker import Disk

_THREADS = 8
_OPEN_FILES = 400
_PAGE = 500
_VERIFY_BATCH_BLOCKS = 64
_USE_SECONDS = 1.0
_VERIFIED_SECONDS = 10.0
_RELEASE_SECONDS = 1.0

Lookup = asyncio.Task[CachedFile | None]


class DiskFiles:
    def __init__(self, disk: Disk, events: EventOutbox, tasks: Tasks) -> None:
        self.disk = disk
        self._events = events
        self._tasks = tasks
        self._threads = ThreadPoolExecutor(_THREADS, "blocks")
        self._known: LRUCache[str, Lookup] = LRUCache(_OPEN_FILES)
        self._used: dict[str, None] = {}
        """The uses that the index does not have yet. The most recent is last."""
        self._verified: TTLCache[int, object] = TTLCache(_OPEN_FILES, _VERIFIED_SECONDS, now)
        self._in_use: WeakValueDictionary[int, CachedFile] = WeakValueDictionary()
        self.retired = RetiredCopies()
        tasks.repeat(self.retired.release_unwanted, _RELEASE_SECONDS)
        tasks.repeat(self._record_uses, _USE_SECONDS)
        disk.on_evicted.append(self._evicted)
        disk.on_failure = self._known.clear

    async def find(self, identity: str) -> CachedFile | None:
        """The cached copy of any version, complete or not."""
        if (lookup := self._known.get(identity)) is None:
            self._known[identity] = lookup = self._tasks.start(self._load(identity))
        return lookup.result() if lookup.done() else await asyncio.shield(lookup)

    async def copy_of(self, file: FileInfo) -> CachedFile | None:
        cached = await self.find(file.identity)
        return cached if cached and cached.is_copy_of(file) else None

    async def readable_copy_of(self, file: FileInfo) -> CachedFile | None:
        """Like `copy_of`, but it may be a retired one."""
        if cached := await self.copy_of(file):
            return cached
        return next((cached for cached in self.retired.of(file.identity) if cached.is_copy_of(file)), None)

    def may_have(self, identity: str) -> bool:
        return self.disk.may_have(FILES, identity)

    async def reserve(self, file: FileInfo) -> CachedFile:
        """Return the copy of this version, or reserve space for it. Any other version is replaced."""
        if not (cached := await self.copy_of(file)):
            self._record_uses()  # They decide what is evicted.
            self._known[file.identity] = making = self._tasks.start(self._reserve(file))
            if not (cached := await asyncio.shield(making)):
                raise LimitReached(
                    f"{file.path!r} does not fit the SSD beside the pinned and open files, or the disk is full"
                )
        return cached

    def use(self, identity: str) -> None:
        """Uses are recorded in batches, because a write to the index costs more than serving a segment."""
        self._used.pop(identity, None)
        self._used[identity] = None

    def discard(self, generations: Mapping[str, int | None]) -> asyncio.Task[None]:
        """Like `file_index.discard`, but lookups miss at once.

        A stream that has the path keeps the bytes until it ends.
        """
        for cached in list(self._in_use.values()):
            if (file := cached.file).identity in generations:
                before = generations[file.identity]
                cached.is_withdrawn |= before is None or file.generation < before
        self.retired.release_unwanted()
        return self._remove(generations)

    def withdraw_retired(self, is_meant: Callable[[FileInfo], bool]) -> None:
        for cached in self.retired.all():
            cached.is_withdrawn |= is_meant(cached.file)
        self.retired.release_unwanted()

    def retire(self, cached: CachedFile) -> None:
        """Remove an outdated copy. If it is whole, its present viewers may finish."""
        if cached.is_whole and self.retired.is_wanted(cached):
            protection = ExitStack()
            protection.enter_context(self.protecting(cached))
            self.retired.add(cached, protection)
        self._remove({cached.file.identity: None})

    async def pin(self, cached: CachedFile) -> None:
        await self.disk.run(lambda index: index.pin(cached.item), None)
        cached.pinned = True

    @contextmanager
    def protecting(self, cached: CachedFile) -> Iterator[None]:
        """Prevent the file's eviction during the block, unless it has already been evicted."""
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
        """Verify all cached blocks, unless that was just done. Returns whether the file is complete."""
        loop = asyncio.get_running_loop()
        is_indexed = await self._is_indexed(cached)
        await self.disk.run(lambda index: index.share_file(cached.item), None)
        async with cached.verifying:
            state = await loop.run_in_executor(self._threads, cached.settled_state)
            if state is None or self._verified.get(cached.item) != state:
                numbers, damaged = sorted(cached.checksums), []
                for at in range(0, len(numbers), _VERIFY_BATCH_BLOCKS):
                    some = numbers[at : at + _VERIFY_BATCH_BLOCKS]
                    damaged += await loop.run_in_executor(self._threads, cached.damaged_blocks, some)
                await self._damaged(cached, damaged)
                self._verified[cached.item] = state
        return is_indexed and cached.is_whole

    async def writer(self, cached: CachedFile) -> Callable[[int, memoryview], "asyncio.Task[None]"]:
        """Return a function that writes one block and then publishes it. The file closes after its last write."""
        target = await self.disk.run(
            partial(file_index.open_for_writing, item=cached.item, size=cached.file.size), None
        )
        if target is None:
            raise LimitReached(f"the SSD could not take {cached.file.path!r}")
        cached.reopen()
        return lambda number, data: self._tasks.start(self._write(cached, target, number, data))

    async def inventory(self, identity: str) -> AsyncIterator[list[tuple[str, Holding]]]:
        after = b""
        while page := await self.disk.run(
            partial(file_index.inventory, identity=identity, after=after, limit=_PAGE), None
        ):
            after = page[-1][0]
            yield [(name.decode(errors="replace"), holding) for name, holding in page]

    async def sizes(self) -> tuple[int, int]:
        """The number of files, and the bytes that files and values use."""
        return await self.disk.run(lambda index: (index.counts[FILES], index.used_bytes), (0, 0))

    def _remove(self, generations: Mapping[str, int | None]) -> asyncio.Task[None]:
        for identity in generations:
            self._known.pop(identity, None)
        return self._tasks.start(
            self.disk.run(partial(file_index.discard, generations=generations), None, essential=True)
        )

    async def _write(self, cached: CachedFile, target: FileIO, number: int, data: memoryview) -> None:
        start, _ = cached.span(number)
        try:
            written = await asyncio.get_running_loop().run_in_executor(
                self._threads, lambda: os.pwrite(target.fileno(), data, start)
            )
        except OSError as error:
            self.disk.report_failure(error)
            written = 0
        checksums = cached.digest(start, data)
        publish = partial(file_index.publish, item=cached.item, number=number, checksums=checksums)
        if written < len(data) or not await self.disk.run(publish, False):
            raise LimitReached(f"the SSD could not take {cached.file.path!r}")
        cached.checksums[number] = checksums

    async def _load(self, identity: str) -> CachedFile | None:
        indexed = await self.disk.run(partial(file_index.load, identity=identity), False)
        if indexed is False:  # The disk did not answer, so the file may still be there.
            self._known.pop(identity, None)
        return self._open(indexed) if isinstance(indexed, file_index.IndexedFile) else None

    def _record_uses(self) -> None:
        if self._used:
            identities, self._used = self._used, {}
            self._tasks.start(self.disk.run(partial(file_index.use, identities=identities), None))

    async def _reserve(self, file: FileInfo) -> CachedFile | None:
        indexed = await self.disk.run(partial(file_index.reserve, file=file), None)
        return self._open(indexed) if indexed else None

    def _open(self, indexed: file_index.IndexedFile) -> CachedFile:
        """Reuses an open CachedFile, because a running copy and its readers must share one list of blocks."""
        return self._in_use.setdefault(
            indexed.item, CachedFile(indexed, self.disk.file_of(indexed.item), self._threads)
        )

    async def _damaged(self, cached: CachedFile, numbers: list[int]) -> None:
        """Drop damaged blocks. An evicted file also reads short, but that is not reported."""
        lost = [number for number in numbers if cached.checksums.pop(number, None)]
        if lost and await self._is_indexed(cached):
            self._events.emit("cache_error", path=cached.file.path, tier="disk", error="damaged blocks were dropped")
            await self.disk.run(partial(file_index.withdraw, item=cached.item, numbers=lost), None)

    async def _is_indexed(self, cached: CachedFile) -> bool:
        return await self.disk.run(lambda index: index.find(FILES, cached.file.identity), None) == cached.item

    def _evicted(self, namespace: str, name: str) -> None:
        if namespace == FILES and (lookup := self._known.get(name)) and lookup.done():
            self._known.pop(name, None)
