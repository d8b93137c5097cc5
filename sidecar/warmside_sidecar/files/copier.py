"""Copies files to the SSD in the background. Concurrent requests for one file share a copy."""

import asyncio
import logging
from contextlib import aclosing, suppress
from itertools import groupby

from cachetools import LRUCache, TTLCache

from warmside.errors import Conflict, Error, LimitReached
from warmside.v1.files_pb2 import FileInfo, FileStatus
from warmside.wire.clock import now
from warmside_common.events import EventOutbox
from warmside_common.tasks import Tasks
from warmside_sidecar.disk.cached_file import CachedFile
from warmside_sidecar.disk.files import DiskFiles
from warmside_sidecar.files.upstream import Upstream

log = logging.getLogger(__name__)

_MAX_CONCURRENT_COPIES = 3
_MAX_WAITING = 1000
_TRY_AGAIN_SECONDS = 5.0


class Copy:
    def __init__(self, file: FileInfo) -> None:
        self.file = file
        self.pin = False
        self.inherits_pin = False
        """It then waits for the room that viewers of the old version still hold, so that the pin is not lost."""
        self.cached: CachedFile | None = None
        self.task: asyncio.Task[None]


class Copier:
    def __init__(self, files: DiskFiles | None, upstream: Upstream, events: EventOutbox, tasks: Tasks) -> None:
        self._files = files
        self._upstream = upstream
        self._events = events
        self._tasks = tasks
        self._copies: dict[str, Copy] = {}
        self._unread: LRUCache[str, bool] = LRUCache(100_000)
        self.promotions = self.promotions_read_again = 0
        self._permits = asyncio.Semaphore(_MAX_CONCURRENT_COPIES)
        self._refused: TTLCache[str, bool] = TTLCache(10_000, _TRY_AGAIN_SECONDS, now)
        self._announced: LRUCache[tuple[str, str], bool] = LRUCache(10_000)

    @property
    def is_full(self) -> bool:
        return len(self._copies) >= _MAX_WAITING

    def check(self, file: FileInfo) -> DiskFiles:
        if self._files is None:
            raise LimitReached("this sidecar has no SSD: it was started with --disk 0")
        if not self._files.disk.is_open:
            raise LimitReached("this sidecar runs without its SSD, because the disk is full")
        if file.size > (maximum := self._files.disk.max_item_bytes):
            raise LimitReached(f"{file.path!r} has {file.size:,} bytes, but {maximum:,} fit the SSD")
        if file.changing:
            raise Conflict(f"{file.path!r} is still being written at the origin")
        return self._files

    def promote(self, status: FileStatus, *, again: bool) -> None:
        """Start copying a hot file. Without `again`, skip a version that was promoted before."""
        file = status.file
        if not again and self._announced.get((file.identity, file.version)):
            return
        if file.identity in self._copies or self._refused.get(file.identity) or self.is_full:
            return
        try:
            self.check(file)
        except Error as error:
            self._announce(status, error)
        else:
            self.start(file, promotion=status)

    def follow(self, file: FileInfo) -> Copy | None:
        """Copy a part of a hot title. It emits no event of its own."""
        if self._refused.get(file.identity) or self.is_full:
            return None
        return self.start(file)

    def start(self, file: FileInfo, *, pin: bool = False, promotion: FileStatus | None = None) -> Copy:
        copy = self._copies.get(file.identity)
        if copy is None or (copy.file.version, copy.file.generation) != (file.version, file.generation):
            pin |= bool(copy and copy.pin)
            self.cancel(file.identity)
            copy = self._copies[file.identity] = Copy(file)
            copy.task = self._tasks.start(self._run(copy, promotion))
        copy.pin |= pin
        return copy

    def note_hit(self, identity: str) -> None:
        self.promotions_read_again += bool(self._unread.pop(identity, None))

    def resume(self, file: FileInfo) -> None:
        if not self._refused.get(file.identity):
            self.start(file)

    def cancel(self, identity: str) -> None:
        if copy := self._copies.pop(identity, None):
            copy.task.cancel()

    async def _run(self, copy: Copy, promotion: FileStatus | None) -> None:
        file = copy.file
        try:
            files = self.check(file)
            while copy.inherits_pin and files.retired.of(file.identity):
                with suppress(LimitReached):
                    await files.reserve(await self._confirmed(file))
                    break
                await asyncio.sleep(_TRY_AGAIN_SECONDS)
            async with self._permits:
                copy.cached = cached = await files.copy_of(file) or await files.reserve(await self._confirmed(file))
                with files.protecting(cached):
                    if promotion:
                        self._announce(promotion, None)
                    if copy.pin:  # Pins before the copy, so that the pin survives a failure.
                        await files.pin(cached)
                    await self._fill(files, cached)
                    files.use(file.identity)
                    if promotion:
                        self.promotions += 1
                        self._unread[file.identity] = True
                    if copy.pin and not cached.pinned:
                        await files.pin(cached)
        except Error as error:
            self._refused[file.identity] = True
            if copy.cached:
                log.warning("copying %r to the SSD failed: %s", file.path, error)
                self._events.emit("cache_error", path=file.path, tier="disk", error=str(error))
            elif promotion:
                self._announce(promotion, error)
            raise
        finally:
            if self._copies.get(file.identity) is copy:
                del self._copies[file.identity]

    async def _confirmed(self, file: FileInfo) -> FileInfo:
        """The file as its copy records it."""
        record = FileInfo()
        record.CopyFrom(file)
        record.has_no_twin = await self._upstream.confirm_copy(file, look_for_twins=True)
        return record

    async def _fill(self, files: DiskFiles, cached: CachedFile) -> None:
        await files.verify(cached)  # Blocks from an earlier attempt may not have survived a crash.
        write = await files.writer(cached)
        missing = [number for number in range(cached.blocks) if number not in cached.checksums]
        for _, run in groupby(enumerate(missing), key=lambda pair: pair[1] - pair[0]):
            numbers = [number for _, number in run]
            start, end = cached.span(numbers[0])[0], cached.span(numbers[-1])[1]
            async with aclosing(self._upstream.for_copy(cached.file, start, end)) as blocks:
                for number in numbers:
                    block = await anext(blocks)
                    if number == missing[-1]:  # A writer may have come since the start.
                        await self._confirm_again(files, cached.file)
                    await asyncio.shield(write(number, block))
                await anext(blocks, None)

    async def _confirm_again(self, files: DiskFiles, file: FileInfo) -> None:
        try:
            await self._upstream.confirm_copy(file, look_for_twins=False)
        except Conflict:
            files.discard({file.identity: None})
            raise

    def _announce(self, status: FileStatus, refusal: Error | None) -> None:
        """Emit an event for each copy that starts, and for the first refusal of a version."""
        file = status.file
        if refusal and self._announced.get((file.identity, file.version)):
            return
        self._announced[file.identity, file.version] = True
        self._events.emit(
            "hot_content_detected",
            path=file.path,
            views=status.views,
            copy_started=not refusal,
            estimated_seconds=None if refusal else round(file.size / self._upstream.bytes_per_second, 3),
            **({"reason": str(refusal)} if refusal else {}),
        )
