"""Finds a file's current version: from the server or, during an outage, from the SSD."""

import asyncio
from collections.abc import Sequence
from typing import Any

from cachetools import LRUCache

from warmside.errors import NotFound, Overloaded, Unavailable
from warmside.v1 import files_pb2 as pb
from warmside.v1 import link_pb2 as link
from warmside.v1.entry_pb2 import TIER_DISK
from warmside.wire import paths
from warmside.wire.clock import now
from warmside.wire.durations import seconds_in
from warmside.wire.methods import files as rpc
from warmside_common.media.events import EventOutbox
from warmside_sidecar.disk.cached_file import CachedFile
from warmside_sidecar.disk.files import DiskFiles
from warmside_sidecar.link.uplink import Link
from warmside_sidecar.media.catch_up import CatchUp
from warmside_sidecar.media.copier import Copier

_KEPT_FILES = 10_000
_TIMEOUT_WITH_COPY_SECONDS = 2.0
_STALE_SECONDS = 1.0


class Catalogue:
    def __init__(
        self,
        uplink: Link,
        catch_up: CatchUp,
        files: DiskFiles | None,
        copier: Copier,
        events: EventOutbox,
        *,
        serve_stale: bool,
    ) -> None:
        self._link = uplink
        self._catch_up = catch_up
        self._files = files
        self._copier = copier
        self._events = events
        self._serve_stale = serve_stale
        self._known: LRUCache[str, tuple[float, pb.FileStatus]] = LRUCache(_KEPT_FILES)
        """Each status, with the time until which it is fresh."""
        self._changes_seen = 0
        self.hits = self.misses = 0

    @property
    def may_serve_stale(self) -> bool:
        return self._serve_stale and not self._link.is_refused

    def on_changes(self, changes: Sequence[link.Change]) -> None:
        for change in changes:
            if change.kind in (link.CHANGE_KIND_FILE_CHANGED, link.CHANGE_KIND_ANYTHING):
                self.forget()
            if self._files and change.kind == link.CHANGE_KIND_FILE_CHANGED and change.version:
                self._discard(change.name, change.version)
            elif self._files and change.kind == link.CHANGE_KIND_FILE_USED:
                self._files.use(change.name)

    def forget(self) -> None:
        """Forget all statuses, because a file may be known under many spellings, and asking again is cheap."""
        self._known.clear()
        self._changes_seen += 1

    async def current(self, path: str) -> pb.FileStatus:
        """A cached status, so that the many range requests of one view do not each ask the server."""
        fresh_until, status = self._known.get(path, (0.0, None))
        if status and now() < fresh_until and (status.stale or self._link.has_lease()):
            return status
        status = await self._ask(path, pb.VIEW_UNSPECIFIED)
        # Otherwise two playing files that do not fit together would keep evicting each other.
        self.promote(status, again=False)
        return status

    async def stat(self, path: str, view: pb.View.ValueType) -> pb.FileStatus:
        started = now()
        status = await self._ask(path, view)
        if view:
            self.promote(status)
        if view == pb.VIEW_OPEN:
            self.note_opening(status, started)
        return status

    def note_opening(self, status: pb.FileStatus, started: float, user: str = "") -> None:
        details: dict[str, Any] = {"tier": "disk", "latency_ms": round(1000 * (now() - started), 3)}
        if status.tier == TIER_DISK:
            self.hits += 1
            self._copier.note_hit(status.file.identity)
            self._events.emit("cache_hit", path=status.file.path, user=user, stale=status.stale, **details)
        else:
            self.misses += 1
            self._events.emit("cache_miss", path=status.file.path, user=user, fallback_tier="origin", **details)

    def promote(self, status: pb.FileStatus, *, again: bool = True) -> None:
        """Record that this host serves the file, and copy it to the SSD if it is hot."""
        if self._files:
            self._files.use(status.file.identity)
            if status.hot and status.tier != TIER_DISK:
                self._copier.promote(status, again=again)

    async def _ask(self, path: str, view: pb.View.ValueType) -> pb.FileStatus:
        sent, changes_seen = now(), self._changes_seen
        fallback = self._serve_stale and await self._whole_copy(path)
        try:
            async with asyncio.timeout(_TIMEOUT_WITH_COPY_SECONDS if fallback else None):
                session = await self._link.session()
                status: pb.FileStatus = (await session.call(rpc.STAT, pb.StatRequest(path=path, view=view))).status
        except NotFound:
            for identity in paths.identities(path):
                if self._files and await self._files.find(identity):
                    self._discard(identity, None)
            raise
        except (Unavailable, Overloaded, TimeoutError) as error:
            return await self._stale(path, error)
        if self._files and (cached := await self._files.find(status.file.identity)):
            if not cached.is_copy_of(status.file):
                self._replace(cached, status)
            elif cached.is_whole:
                status.tier = TIER_DISK
            elif cached.pinned:
                self._copier.resume(cached.file)
        if changes_seen == self._changes_seen:
            self._known[path] = sent + seconds_in(status.fresh_for), status
        return status

    async def _stale(self, path: str, error: Exception) -> pb.FileStatus:
        await self._catch_up.run()  # The file may have been deleted while this host was disconnected.
        if not (self.may_serve_stale and (cached := await self._whole_copy(path))):
            raise Unavailable(str(error) or "the server did not answer in time")
        status = pb.FileStatus(file=cached.file, stale=True, tier=TIER_DISK)
        status.file.path = path
        self._known[path] = now() + _STALE_SECONDS, status
        return status

    async def _whole_copy(self, path: str) -> CachedFile | None:
        for identity in paths.identities(path):
            if self._files and (cached := await self._files.find(identity)) and cached.is_whole:
                return cached
        return None

    def _replace(self, outdated: CachedFile, status: pb.FileStatus) -> None:
        """Discard an outdated copy. Its pin passes to the new version."""
        if status.file.changing:
            return
        self._discard(outdated.file.identity, None)
        if outdated.pinned and outdated.file.generation == status.file.generation:
            self._copier.start(status.file, pin=True)

    def _discard(self, identity: str, before_generation: int | None) -> None:
        assert self._files
        self._copier.cancel(identity)
        self._files.discard({identity: before_generation})
