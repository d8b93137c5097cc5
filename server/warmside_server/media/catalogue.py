"""A server's file metadata: versions, which it caches for a few seconds, and views and attributes."""

import asyncio
import heapq
from bisect import bisect_right
from collections.abc import Sequence
from contextlib import suppress

from cachetools import FIFOCache, TTLCache

from warmside.errors import Error, NotFound, Unavailable
from warmside.v1 import files_pb2 as pb
from warmside.v1.entry_pb2 import TIER_ORIGIN
from warmside.v1.link_pb2 import CHANGE_KIND_ANYTHING, CHANGE_KIND_FILE_CHANGED, Change
from warmside.v1.status_pb2 import HotFile
from warmside.wire.clock import now
from warmside.wire.durations import from_milliseconds
from warmside_common.tasks import Tasks
from warmside_server.access.rights import caller
from warmside_server.coherence.membership import Membership
from warmside_server.origin.guarded import Origin
from warmside_server.settings import MediaSettings
from warmside_server.stores.postgres.objects import ObjectIndex
from warmside_server.stores.postgres.purges import Purges
from warmside_server.stores.postgres.used_origins import UsedOrigins
from warmside_server.stores.redis.views import Views

_VIEWS_SECONDS = 0.5
_LISTING_SECONDS = 600
_SWEEP_SECONDS = 10.0
_KEPT_FILES, _KEPT_LISTINGS, _KEPT_VIEW_COUNTS = 100_000, 16, 10_000

Lookup = asyncio.Task[tuple[pb.FileInfo, float]]


class Catalogue:
    def __init__(
        self,
        origin: Origin,
        membership: Membership,
        purges: Purges,
        used_origins: UsedOrigins,
        index: ObjectIndex,
        settings: MediaSettings,
        tasks: Tasks,
    ) -> None:
        self._origin = origin
        self._membership = membership
        self._purges = purges
        self._used_origins = used_origins
        self._index = index
        self._settings = settings
        self._tasks = tasks
        self._has_seen_files = False
        self._viewed: FIFOCache[str, tuple[float, int, str]] = FIFOCache(_KEPT_VIEW_COUNTS)
        """Expiry, views and path. Not a TTLCache, because each scrape would reorder all of it."""
        self._lookups: TTLCache[str, tuple[str, Lookup]] = TTLCache(_KEPT_FILES, settings.version_check, now)
        self._listings: TTLCache[str, tuple[float, list[pb.FolderEntry]]] = TTLCache(
            _KEPT_LISTINGS, _LISTING_SECONDS, now
        )
        tasks.repeat(self._free_expired, _SWEEP_SECONDS)

    def on_changes(self, changes: Sequence[Change]) -> None:
        for change in changes:
            if change.kind == CHANGE_KIND_FILE_CHANGED:
                self.forget(change.name)
                if change.version:
                    self._viewed.pop(change.name, None)
            elif change.kind == CHANGE_KIND_ANYTHING:
                self._lookups.clear()
                self._listings.clear()

    def forget(self, identity: str) -> None:
        self._lookups.pop(identity, None)
        self._listings.clear()

    def most_viewed(self, maximum: int) -> list[HotFile]:
        """The most viewed files, with their counts at their last view through this server."""
        top = heapq.nlargest(maximum, self._view_counts())
        return [HotFile(path=path, views=views, hot=views >= self._settings.hot_views) for views, path in top]

    def count_hot(self) -> int:
        return sum(views >= self._settings.hot_views for views, _ in self._view_counts())

    async def views(self) -> Views:
        return Views((await self._membership.term()).redis, self._settings.hot_window)

    async def stat(self, path: str, *, count_view: bool) -> pb.FileStatus:
        views, identity = await self.views(), self._origin.identity(path)
        spelling, look = self._lookups.get(identity) or (None, None)
        if look is None or spelling != path:  # Samba can have two files whose names differ only in case.
            look = self._tasks.start(self._look_up(path))
            self._lookups[identity] = path, look
        try:
            file, fresh_until = await asyncio.shield(look)
        except Error:
            self._lookups.pop(identity, None)
            raise
        if file.changing:
            self._lookups.pop(identity, None)
        status = pb.FileStatus(file=file, tier=TIER_ORIGIN)
        with suppress(Error, TimeoutError):  # Files must play without Redis.
            async with asyncio.timeout(_VIEWS_SECONDS):
                status.views, status.attributes = await views.look(identity, count_view=count_view)
        if count_view and status.views:
            self._viewed[identity] = now() + self._settings.hot_window, status.views, path
        status.hot = status.views >= self._settings.hot_views
        status.fresh_for.CopyFrom(from_milliseconds(0 if file.changing else max(0, int(1000 * (fresh_until - now())))))
        return status

    async def page(self, request: pb.ListFilesRequest) -> pb.ListFilesResponse:
        """Later pages reuse the first page's listing, so that a large folder is not read again for each page."""
        made, entries = self._listings.get(request.folder) or (-float("inf"), [])
        if now() - made >= (_LISTING_SECONDS if request.page_token else self._settings.version_check):
            made, entries = now(), await self._origin.entries(request.folder)
            self._listings[request.folder] = made, entries
        if not (rights := caller.get()).has_path(request.folder):
            entries = [entry for entry in entries if rights.may_list(entry.path)]
        start = bisect_right(entries, request.page_token, key=lambda entry: entry.path.rpartition("/")[2])
        page = entries[start : start + request.page_size]
        more = start + request.page_size < len(entries)
        return pb.ListFilesResponse(entries=page, next_page_token=page[-1].path.rpartition("/")[2] if more else "")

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

    def _view_counts(self) -> list[tuple[int, str]]:
        time = now()
        return [(views, path) for expiry, views, path in self._viewed.values() if time < expiry]

    async def _look_up(self, path: str) -> tuple[pb.FileInfo, float]:
        fresh_until = now() + self._settings.version_check
        try:
            file = await self._origin.stat(path)
        except NotFound:
            await self.check_mounted()
            raise
        await self.note_files()
        file.generation = await self._purges.generation_of(file.identity)
        if indexed := await self._index.find(file.identity):
            if indexed.state != "stored":
                raise NotFound(f"there is no file {path!r}")
            file.size, file.version, file.changing = indexed.size, indexed.etag, False
            file.sha256, file.content_type = indexed.sha256, indexed.content_type
            file.modify_time.FromDatetime(indexed.created_at)
        elif file.generation:
            # A deleted file may return with the same timestamps, and must get a new version.
            file.version += f"{file.generation:x}"
        return file, fresh_until
