"""What a server knows about files: their versions, for a few seconds, and their views and attributes."""

import asyncio
import heapq
from bisect import bisect_right
from collections.abc import Sequence
from contextlib import suppress

from warmside.errors import Error, NotFound, Unavailable
from warmside.v1 import files_pb2 as pb
from warmside.v1.entry_pb2 import TIER_ORIGIN
from warmside.v1.link_pb2 import CHANGE_KIND_ANYTHING, CHANGE_KIND_FILE_CHANGED, Change
from warmside.v1.status_pb2 import HotFile
from warmside.wire.clock import now
from warmside.wire.durations import from_milliseconds
from warmside_common.recent import Recent
from warmside_common.tasks import Tasks
from warmside_server.access.rights import caller
from warmside_server.coherence.membership import Membership
from warmside_server.origin.guarded import Origin
from warmside_server.postgres.objects import ObjectIndex
from warmside_server.postgres.purges import Purges
from warmside_server.postgres.used_origins import UsedOrigins
from warmside_server.redis.views import Views
from warmside_server.settings import MediaSettings

_VIEWS_SECONDS = 0.5
_LISTING_SECONDS = 600
_TIDY_SECONDS = 10.0
_KEPT_FILES, _KEPT_LISTINGS, _KEPT_VIEW_COUNTS = 100_000, 16, 10_000

Look = asyncio.Task[tuple[pb.FileInfo, float]]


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
        self._viewed: Recent[str, tuple[int, str]] = Recent(_KEPT_VIEW_COUNTS, settings.hot_window)
        self._looks: Recent[str, tuple[str, Look]] = Recent(_KEPT_FILES, settings.version_check)
        self._listings: Recent[str, tuple[float, list[pb.FolderEntry]]] = Recent(_KEPT_LISTINGS, _LISTING_SECONDS)
        tasks.repeat(self._looks.drop_expired, _TIDY_SECONDS)  # Or each garbage collection has to go through them.

    def hear(self, changes: Sequence[Change]) -> None:
        for change in changes:
            if change.kind == CHANGE_KIND_FILE_CHANGED:
                self.forget(change.name)
                if change.version:
                    self._viewed.pop(change.name)
            elif change.kind == CHANGE_KIND_ANYTHING:
                self._looks.clear()
                self._listings.clear()

    def forget(self, identity: str) -> None:
        self._looks.pop(identity)
        self._listings.clear()

    def most_viewed(self, most: int) -> list[HotFile]:
        """With the views that each had when it was last viewed through this server."""
        top = heapq.nlargest(most, self._viewed.values())
        return [HotFile(path=path, views=views, hot=views >= self._settings.hot_views) for views, path in top]

    def count_hot(self) -> int:
        return sum(views >= self._settings.hot_views for views, _ in self._viewed.values())

    async def views(self) -> Views:
        return Views((await self._membership.term()).redis, self._settings.hot_window)

    async def stat(self, path: str, *, count_view: bool) -> pb.FileStatus:
        views, identity = await self.views(), self._origin.identity(path)
        spelling, look = self._looks.get(identity) or (None, None)
        if look is None or spelling != path:  # Samba can have two files whose names differ only in case.
            self._looks.put(identity, (path, look := self._tasks.start(self._look(path))))
        try:
            file, fresh_until = await asyncio.shield(look)
        except Error:
            self._looks.pop(identity)
            raise
        if file.changing:
            self._looks.pop(identity)
        status = pb.FileStatus(file=file, tier=TIER_ORIGIN)
        with suppress(Error, TimeoutError):  # Files play without Redis.
            async with asyncio.timeout(_VIEWS_SECONDS):
                status.views, status.attributes = await views.look(identity, count_view=count_view)
        if count_view and status.views:
            self._viewed.put(identity, (status.views, path))
        status.hot = status.views >= self._settings.hot_views
        status.fresh_for.CopyFrom(from_milliseconds(0 if file.changing else max(0, int(1000 * (fresh_until - now())))))
        return status

    async def page(self, request: pb.ListFilesRequest) -> pb.ListFilesResponse:
        """Later pages come from the listing that the first one made, or a large folder would be read again for each."""
        made, entries = self._listings.get(request.folder) or (-float("inf"), [])
        if now() - made >= (_LISTING_SECONDS if request.page_token else self._settings.version_check):
            made, entries = now(), await self._origin.entries(request.folder)
            self._listings.put(request.folder, (made, entries))
        if not (rights := caller.get()).has_path(request.folder):
            entries = [entry for entry in entries if rights.may_look_into(entry.path)]
        start = bisect_right(entries, request.page_token, key=lambda entry: entry.path.rpartition("/")[2])
        page = entries[start : start + request.page_size]
        more = start + request.page_size < len(entries)
        return pb.ListFilesResponse(entries=page, next_page_token=page[-1].path.rpartition("/")[2] if more else "")

    async def check_mounted(self) -> None:
        """A share that is not mounted yet looks like an empty folder, and must not pass for one."""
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

    async def _look(self, path: str) -> tuple[pb.FileInfo, float]:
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
            # What was deleted may be back with the very same timestamps, and must not pass for its old self.
            file.version += f"{file.generation:x}"
        return file, fresh_until
