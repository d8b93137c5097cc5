"""A server's file metadata: versions, which it caches for a few seconds, and views and attributes."""

import asyncio
import heapq
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from cachetools import FIFOCache, TTLCache

from warmside.errors import Error, InvalidArgument, NotFound, Unavailable
from warmside.v1 import files_pb2 as pb
from warmside.v1.entry_pb2 import TIER_ORIGIN
from warmside.v1.link_pb2 import CHANGE_KIND_ANYTHING, CHANGE_KIND_FILE_CHANGED, Change
from warmside.v1.media_link_pb2 import ViewCount
from warmside.v1.status_pb2 import HotFile
from warmside.wire import paths
from warmside.wire.clock import now
from warmside.wire.durations import from_milliseconds
from warmside.wire.limits import check_path
from warmside_common.files.recent_changes import RecentChanges
from warmside_common.tasks import Tasks
from warmside_server.coherence.membership import Membership
from warmside_server.files.identities import Identities
from warmside_server.files.retention import RetentionRecords
from warmside_server.files.versions import Versions
from warmside_server.origin.guarded import Origin
from warmside_server.settings import MediaSettings
from warmside_server.stores.postgres.purges import Purges
from warmside_server.stores.postgres.used_origins import UsedOrigins
from warmside_server.stores.redis.views import View, Views

_VIEWS_SECONDS = 0.5
_IDENTITY_SECONDS = 1.0
_SWEEP_SECONDS = 10.0
_KEPT_FILES, _KEPT_VIEW_COUNTS = 100_000, 10_000


class _Lookup(NamedTuple):
    task: asyncio.Task[pb.FileStatus]
    started: float
    changes_seen: int


@dataclass(eq=False, repr=False)
class Catalogue:
    _origin: Origin
    _identities: Identities
    _records: RetentionRecords
    _versions: Versions
    _membership: Membership
    _purges: Purges
    _used_origins: UsedOrigins
    _settings: MediaSettings
    _tasks: Tasks

    def __post_init__(self) -> None:
        self._has_seen_files = False
        self._viewed: FIFOCache[str, tuple[float, int, str]] = FIFOCache(_KEPT_VIEW_COUNTS)
        """Expiry, views and path. Not a TTLCache, because each scrape would reorder all of it."""
        self._lookups: TTLCache[str, _Lookup] = TTLCache(_KEPT_FILES, self._settings.version_check, now)
        self.changes = RecentChanges()
        self.lookups = 0
        self._tasks.repeat(self._free_expired, _SWEEP_SECONDS)

    def on_changes(self, changes: Sequence[Change]) -> None:
        for change in changes:
            # This server forgot a file when its own notice came.
            if change.kind == CHANGE_KIND_FILE_CHANGED and not change.noticed:
                self.forget(change.name)
                if change.version:
                    self._viewed.pop(change.name, None)
            elif change.kind == CHANGE_KIND_ANYTHING:
                self.forget("")

    def forget(self, identity: str) -> None:
        """With no identity, forget all files."""
        self.changes.note(identity)

    def most_viewed(self, maximum: int) -> list[HotFile]:
        """The most viewed files, with their counts at their last view through this server."""
        top = heapq.nlargest(maximum, self._view_counts())
        return [HotFile(path=path, views=views, hot=views >= self._settings.hot_views) for views, path in top]

    def count_hot(self) -> int:
        return sum(views >= self._settings.hot_views for views, _ in self._view_counts())

    async def views(self) -> Views:
        return Views((await self._membership.term()).redis, self._settings.hot_window)

    async def count_view(self, identity: str, path: str, view: View) -> bool:
        """Returns whether this view made the file hot."""
        views, was_counted, _ = await (await self.views()).look(identity, view)
        self._note_views(identity, path, views)
        return was_counted and views == self._settings.hot_views

    async def add_views(self, count: ViewCount) -> pb.FileStatus:
        """Returns a status that has only the views, and whether they make the file hot."""
        if not paths.may_name(check_path(count.path), count.identity):
            raise InvalidArgument(f"the identity is not what Stat returned for {count.path!r}")
        views, _, _ = await (await self.views()).look(count.identity, View("plain", times=count.views))
        self._note_views(count.identity, count.path, views)
        return pb.FileStatus(views=views, hot=views >= self._settings.hot_views)

    async def stat(self, request: pb.StatRequest) -> pb.FileStatus:
        views = await self.views()
        found, fresh_until = await self._current(request.path, may_wait=not request.has_copy)
        status, file = pb.FileStatus(tier=TIER_ORIGIN), found.file
        status.MergeFrom(found)
        view = View("stream" if request.viewer else "plain", request.viewer) if request.view else None
        with suppress(Error, TimeoutError):  # Files must play without Redis.
            async with asyncio.timeout(_VIEWS_SECONDS):
                status.views, _, status.attributes = await views.look(file.identity, view)
        if view and status.views:
            self._note_views(file.identity, request.path, status.views)
        status.hot = status.views >= self._settings.hot_views
        status.fresh_for.CopyFrom(from_milliseconds(0 if file.changing else max(0, int(1000 * (fresh_until - now())))))
        return status

    async def real_path_of(self, path: str, *, may_wait: bool) -> str:
        """Where the file really is, if a symbolic link leads there, and otherwise the path itself."""
        real_path = (await self._current(path, may_wait=may_wait))[0].real_path or path
        return path if paths.folded(real_path) == paths.folded(path) else real_path

    async def identity_of(self, path: str) -> str:
        """The file may be gone, or the origin down. It is then taken to have no twin."""
        with suppress(Error, TimeoutError):
            async with asyncio.timeout(0 if self._origin.bulkhead.is_asleep else _IDENTITY_SECONDS):
                return (await self._identities.of(path, await self._origin.stat(path)))[0]
        return self._origin.identity(path)

    async def check_mounted(self) -> None:
        """Raise Unavailable if the origin is empty but had files before, because an unmounted share looks like that."""
        if not self._has_seen_files and await self._used_origins.had_files(self._origin.name):
            if await self._origin.looks_unmounted():
                raise Unavailable(
                    "the origin has been empty since this server started; is it mounted? If it is, put any file into it"
                )
            self._has_seen_files = True

    async def note_files(self) -> None:
        if not self._has_seen_files:
            await self._used_origins.note_has_files(self._origin.name)
            self._has_seen_files = True

    def _free_expired(self) -> None:
        """Otherwise every garbage collection has to visit the expired lookups."""
        self._lookups.expire()

    def _note_views(self, identity: str, path: str, views: int) -> None:
        self._viewed[identity] = now() + self._settings.hot_window, views, path

    def _view_counts(self) -> list[tuple[int, str]]:
        time = now()
        return [(views, path) for expiry, views, path in self._viewed.values() if time < expiry]

    async def _current(self, path: str, *, may_wait: bool) -> tuple[pb.FileStatus, float]:
        """The file, and the time until which it is fresh."""
        lookup = self._lookups.get(path)
        if lookup and self._is_outdated(path, lookup):
            lookup = None
        if not may_wait and self._origin.bulkhead.is_asleep and not (lookup and lookup.task.done()):
            raise Unavailable("the origin has not answered yet")
        if lookup is None:
            self.lookups += 1
            self._lookups[path] = lookup = _Lookup(self._tasks.start(self._look_up(path)), now(), self.changes.count)
        return await asyncio.shield(lookup.task), lookup.started + self._settings.version_check

    def _is_outdated(self, path: str, lookup: _Lookup) -> bool:
        """A file may get a new revision under another of its names."""
        task = lookup.task
        found = task.done() and not task.cancelled() and not task.exception() and task.result()
        return self.changes.affect(path, lookup.changes_seen) or bool(
            found and self._versions.is_superseded(found.file)
        )

    async def _look_up(self, path: str) -> pb.FileStatus:
        try:
            status = await self._describe(path)
        except Error as error:
            self._lookups.pop(path, None)
            if isinstance(error, NotFound):
                await self.check_mounted()
            raise
        if status.file.changing:
            self._lookups.pop(path, None)
        return status

    async def _describe(self, path: str) -> pb.FileStatus:
        found, changing = await self._origin.settled_stat(path)
        await self.note_files()
        identity, indexed = await self._identities.of(path, found)
        indexed = indexed and await self._records.row_for(indexed, found)
        file = pb.FileInfo(path=path, identity=identity, generation=await self._purges.generation_of(identity))
        if indexed is None:
            file.size, file.version, file.changing = found.size, found.version, changing
            file.modify_time.FromNanoseconds(found.modified_ns)
            await self._versions.complete(file)
        elif indexed.state == "stored":
            file.size, file.version = indexed.size, indexed.etag
            file.sha256, file.content_type = indexed.sha256, indexed.content_type
            file.modify_time.FromDatetime(indexed.created_at)
        else:
            raise NotFound(f"there is no file {path!r}")
        if found.real_path == path:
            return pb.FileStatus(file=file)
        return pb.FileStatus(file=file, real_path=found.real_path, real_folder=found.real_folder)
