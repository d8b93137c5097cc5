"""The origin as the server uses it: with deadlines, reliable versions, and every spelling of a name."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator
from contextlib import aclosing, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

from cachetools import LRUCache

from warmside.errors import Conflict, InvalidArgument, NotFound, PermissionDenied
from warmside.v1 import files_pb2 as pb
from warmside.wire import paths
from warmside_common.files.timestamps import unsettled_seconds
from warmside_common.tasks import Tasks
from warmside_server.origin.adapter import DRAFTS, Adapter, Buffer, Child, Draft, FileStat, is_own
from warmside_server.origin.bulkhead import Bulkhead, Lane
from warmside_server.origin.scans import Encode, Listing, Scans
from warmside_server.origin.spellings import Spellings, has_forms

T = TypeVar("T")

_SWEEP_SECONDS = 10.0
_SLOWEST_BYTES_PER_SECOND = 10e6
"""Extends the timeout of calls that process a whole object."""


class Origin:
    def __init__(
        self, adapter: Adapter | None, timeout: float, emit: Callable[..., object], *, read_only: bool
    ) -> None:
        self._read_only = read_only
        self._configured = adapter
        self._timeout = timeout
        self.bulkhead = Bulkhead(lambda: self._adapter.probe(), timeout, emit)
        long_timeout = timeout + min(5 * timeout, 30)
        # Each kind of call has its own permits, so that a stat never waits behind reads.
        self._stats, self._reads = Lane(4, timeout), Lane(4, timeout)
        self._listings, self._writes = Lane(3, long_timeout), Lane(3, long_timeout)
        self._tasks = Tasks()
        self._scans = Scans(self._scan, self._tasks)
        self._spellings = Spellings(self._scans, ignores_case=bool(adapter and adapter.ignores_case))
        self._spelling_by_version: LRUCache[tuple[str, str], str] = LRUCache(10_000)
        self._bytes_read = 0

    async def __aenter__(self) -> "Origin":
        if self._configured:
            await self.bulkhead.start()
            self._tasks.repeat(self._scans.free_expired, _SWEEP_SECONDS)
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.bulkhead.aclose()
        await self._tasks.cancel()
        if self._configured:
            await self._adapter.aclose()

    @property
    def _adapter(self) -> Adapter:
        if self._configured is None:
            raise InvalidArgument("there are no files: the server was started without --origin")
        return self._configured

    @property
    def name(self) -> str:
        return self._adapter.name

    @property
    def max_object_bytes(self) -> int:
        return self._adapter.max_object_bytes

    @property
    def versions_follow_content(self) -> bool:
        return self._adapter.versions_follow_content

    def identity(self, path: str) -> str:
        """The identity that the path shares with any twins."""
        return paths.identity(path, ignore_case=bool(self._configured and self._configured.ignores_case))

    def health(self) -> pb.OriginHealth:
        if self._configured is None:
            return pb.OriginHealth()
        health = self.bulkhead.health()
        health.bytes_read = self._bytes_read
        return health

    async def looks_unmounted(self) -> bool:
        return self._adapter.may_be_unmounted and not await self._scan("", any)

    async def stat(self, path: str) -> FileStat:
        async def stat_at(spelling: str) -> FileStat:
            found = await self._adapter.stat(spelling)
            if not found.real_path:
                return replace(found, path=spelling, real_path=spelling, real_folder=spelling.rpartition("/")[0])
            return replace(
                found, path=found.real_path if paths.folded(found.real_path) == paths.folded(path) else spelling
            )

        return await self._call(self._stats, path, stat_at)

    async def settled_stat(self, path: str) -> tuple[FileStat, bool]:
        """Wait until any further write must change the timestamps. Also returns whether they changed meanwhile."""
        found = first = await self.stat(path)
        if (wait := unsettled_seconds(first.changed_ns)) > 0:
            await asyncio.sleep(wait)
            found = await self.stat(path)
        return found, found != first

    async def has_writer(self, path: str) -> bool:
        return not self.versions_follow_content and await self._call(self._stats, path, self._adapter.has_writer)

    async def twins(self, path: str) -> list[str]:
        return await self._spellings.twins(path)

    async def read(self, file: pb.FileInfo, start: int, end: int, *, counted: bool = True) -> Buffer:
        """Read the whole range at the file's version, or raise Conflict."""

        async def read_at(spelling: str) -> tuple[Buffer, FileStat]:
            result = await self._adapter.read(spelling, start, end)
            if spelling != file.path:
                self._spelling_by_version[file.path, file.version] = spelling
            return result

        try:
            likely = self._spelling_by_version.get((file.path, file.version), file.path)
            data, found = await self._call(self._reads, likely, read_at)
        except NotFound:
            raise Conflict(f"{file.path!r} was removed from the origin while it was being read") from None
        self._bytes_read += len(data) * counted
        # A version may have a generation and a revision at its end.
        if not file.version.startswith(found.version) or (found.size, len(data)) != (file.size, end - start):
            raise Conflict(f"{file.path!r} changed at the origin while it was being read")
        return data

    async def read_any(self, path: str, start: int, end: int) -> Buffer:
        """Read the part of the range that exists now, at any version."""
        data, _ = await self._call(self._reads, path, lambda spelling: self._adapter.read(spelling, start, end))
        self._bytes_read += len(data)
        return data

    async def link_target(self, folder: str) -> str:
        """Where a folder is, or would be made, if a symbolic link leads there. Otherwise the folder itself."""
        existing, missing = folder, ""
        while existing:
            try:
                real = await self._call(self._stats, existing, self._adapter.real_folder)
            except NotFound:
                existing = existing.rpartition("/")[0]
                missing = folder[len(existing) :]
            else:
                return folder if paths.folded(real) == paths.folded(existing) else (real + missing).lstrip("/")
        return folder

    async def listing(self, folder: str, encode: Encode, after: bytes, since: float) -> Listing:
        """Like `Scans.listing`, for any spelling of the folder."""
        self._check_visible(folder)
        return await self._spellings.attempt(
            folder, lambda spelling: self._scans.listing(spelling, encode, after, since)
        )

    async def count_in_root(self) -> int:
        return await self._scan("", lambda children: sum(not is_own(child.name) for child in children))

    def check_writable(self, path: str = "") -> None:
        self._adapter.check_name(path)
        if self._read_only:
            raise PermissionDenied("the origin is read-only: the server has --origin-read-only")
        if is_own(path):
            raise InvalidArgument(f"the folder {path.partition('/')[0]} is Warmside's own")

    def draft(self, name: str) -> Draft:
        return self._draft_at(f"{DRAFTS}/{name}")

    async def publish(self, draft: str, path: str, size: int) -> None:
        target = await self._spellings.for_new_file(path)
        await self._write(path, lambda: self._adapter.publish(f"{DRAFTS}/{draft}", target, size), size)

    async def remove_draft(self, name: str) -> None:
        await self.remove(f"{DRAFTS}/{name}")

    async def remove(self, path: str) -> None:
        with suppress(NotFound):
            target = (await self.stat(path)).path if has_forms(path) else path
            await self._write(path, lambda: self._adapter.remove(target), 0)

    async def own_names(self, folder: str) -> list[str]:
        """The names in one of Warmside's hidden folders, which need not exist."""
        try:
            return await self._scan(folder, lambda children: [child.name for child in children])
        except NotFound:
            return []

    async def create_own_file(self, path: str) -> None:
        """Create an empty file in one of Warmside's hidden folders. It may already exist."""
        async with aclosing(self._draft_at(path)) as draft:
            await draft.seal()

    async def remove_own_folder(self, folder: str) -> None:
        await self._write(folder, lambda: self._adapter.remove_folder(folder), 0)

    def _draft_at(self, path: str) -> Draft:
        return _GuardedDraft(self._adapter.draft(path), partial(self._write, path), self.bulkhead, self._timeout)

    async def _scan(self, folder: str, consume: Callable[[Iterator[Child]], T]) -> T:
        return await self.bulkhead.call(self._listings, folder, lambda: self._adapter.scan(folder, consume))

    async def _write(self, path: str, work: Callable[[], Awaitable[None]], size: int) -> None:
        await self.bulkhead.call(self._writes, path, work, size / _SLOWEST_BYTES_PER_SECOND)

    def _check_visible(self, path: str) -> None:
        _ = self._adapter  # A server with no origin says so, and does not report an outage.
        if is_own(path):
            raise NotFound(f"there is no file {path!r}")

    async def _call(self, lane: Lane, path: str, work: Callable[[str], Awaitable[T]]) -> T:
        self._check_visible(path)
        return await self._spellings.attempt(
            path, lambda spelling: self.bulkhead.call(lane, spelling, partial(work, spelling))
        )


@dataclass(eq=False, repr=False)
class _GuardedDraft:
    _draft: Draft
    _write: Callable[[Callable[[], Awaitable[None]], int], Awaitable[None]]
    _bulkhead: Bulkhead
    _timeout: float
    _size: int = 0

    async def append(self, data: bytes) -> None:
        self._size += len(data)
        await self._write(lambda: self._draft.append(data), 0)

    async def seal(self) -> None:
        await self._write(self._draft.seal, self._size)

    async def aclose(self) -> None:
        if not self._bulkhead.is_closed:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._draft.aclose(), self._timeout)
