"""Finds a file's current version: from the server or, while the origin cannot be asked, from the SSD."""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from cachetools import FIFOCache

from warmside.errors import Conflict, Error, NotFound, Overloaded, Unavailable
from warmside.v1 import files_pb2 as pb
from warmside.v1 import link_pb2 as link
from warmside.v1.entry_pb2 import TIER_DISK, TIER_ORIGIN
from warmside.wire.clock import now
from warmside.wire.durations import seconds_in
from warmside.wire.methods import files as rpc
from warmside_common.events import EventOutbox
from warmside_common.files.recent_changes import RecentChanges
from warmside_common.tasks import Tasks
from warmside_sidecar.disk.cached_file import CachedFile
from warmside_sidecar.disk.files import DiskFiles
from warmside_sidecar.files.catch_up import CatchUp
from warmside_sidecar.files.copier import Copier
from warmside_sidecar.files.local_copies import LocalCopies
from warmside_sidecar.files.views import ViewBatch
from warmside_sidecar.link.uplink import Link

_KEPT_FILES = 10_000
_STALE_SECONDS = 1.0
# How long a file that is whole on the SSD waits for the server's answer.
_PLAYER_WAIT_SECONDS = 0.5
_OPEN_WAIT_SECONDS = 1.0
_WAIT_AFTER_A_CHANGE_SECONDS = 2.5


class _Known(NamedTuple):
    status: pb.FileStatus
    fresh_until: float
    changes_seen: int


@dataclass(eq=False, repr=False)
class Catalogue:
    _link: Link
    _catch_up: CatchUp
    _files: DiskFiles | None
    _copier: Copier
    _events: EventOutbox
    _tasks: Tasks
    _serve_stale: bool

    def __post_init__(self) -> None:
        self._known: FIFOCache[str, _Known] = FIFOCache(_KEPT_FILES)
        """Each answer moves its file to the back. Not an LRUCache, because a search by version would reorder it."""
        self.views = ViewBatch(self._link, self._take_total, self._tasks)
        self.changes = RecentChanges()
        self._overdue: set[str] = set()
        """The paths whose callers have stopped waiting for an answer that is still to come."""
        self.local_copies = LocalCopies(self._files)
        self.on_hot: Callable[[pb.FileStatus, bool], object] = lambda status, again: None
        self.hits = self.misses = 0

    @property
    def may_serve_stale(self) -> bool:
        return self._serve_stale and not self._link.is_refused

    def on_changes(self, changes: Sequence[link.Change]) -> None:
        if superseded := {change.superseded for change in changes if change.superseded}:
            self._forget_versions(superseded)
        for change in changes:
            if change.kind == link.CHANGE_KIND_ANYTHING:
                self.forget("")
            elif change.kind == link.CHANGE_KIND_FILE_CHANGED:
                self.forget(change.name)
                if change.version:
                    self.views.forget(change.name)
                if self._files and change.version:
                    self._copier.cancel(change.name)
                    self._files.discard({change.name: change.version})
            elif change.kind == link.CHANGE_KIND_FILE_USED and change.hot_path:
                self._tasks.start(self.promote_if_hot(change.hot_path))
            elif change.kind == link.CHANGE_KIND_FILE_USED and self._files:
                self._files.use(change.name)

    def forget(self, identity: str) -> None:
        """With no identity, forget all files."""
        self.changes.note(identity)

    async def current(self, path: str) -> pb.FileStatus:
        """A cached status, so that the many range requests of one view do not each ask the server."""
        if status := self._fresh(path):
            return status
        status = await self._ask(pb.StatRequest(path=path), _PLAYER_WAIT_SECONDS)
        # Otherwise two playing files that do not fit together would keep evicting each other.
        self.promote(status, again=False)
        return status

    async def stat(self, request: pb.StatRequest) -> pb.FileStatus:
        started = now()
        return await self._note_view(request.view, await self._ask(request, _OPEN_WAIT_SECONDS), started)

    async def open(self, request: pb.StatRequest) -> pb.FileStatus:
        """Like `stat`, but it uses a fresh status, except for a view of a file that is neither hot nor on the SSD."""
        started, status = now(), self._fresh(request.path)
        if status and not status.stale and not request.viewer and self.views.has_room:
            cached = await self._files.copy_of(status.file) if self._files else None
            status.tier = TIER_DISK if cached and cached.is_whole else TIER_ORIGIN
            if not request.view:
                return status
            if status.hot or status.tier == TIER_DISK:
                status.views += 1
                self.views.add(status.file)
                return await self._note_view(request.view, status, started)
        return await self.stat(request)

    async def confirmed(self, path: str) -> pb.FileStatus:
        """A status that is never stale."""
        return await self._fetch(pb.StatRequest(path=path))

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
            if status.hot:
                self.on_hot(status, again)
            if status.hot and status.tier != TIER_DISK:
                self._copier.promote(status, again=again)

    async def promote_if_hot(self, path: str) -> None:
        self.promote(await self.stat(pb.StatRequest(path=path)))

    def _forget_versions(self, versions: set[str]) -> None:
        """A file may be known under other names, which are links to it."""
        for path in [path for path, known in self._known.items() if known.status.file.version in versions]:
            self.forget(path)

    def _fresh(self, path: str) -> pb.FileStatus | None:
        known = self._known.get(path)
        if not (known and now() < known.fresh_until and (known.status.stale or self._link.has_lease())):
            return None
        if known.changes_seen != self.changes.count:
            if self.changes.affect(path, known.changes_seen):
                return None
            self._known[path] = known._replace(changes_seen=self.changes.count)
        return known.status

    async def _note_view(self, view: pb.View.ValueType, status: pb.FileStatus, started: float) -> pb.FileStatus:
        if view:
            self.promote(status)
        if view == pb.VIEW_OPEN:
            self.note_opening(status, started)
            if self._files and status.tier == TIER_DISK and (cached := await self._files.copy_of(status.file)):
                cached.last_served = now()
        return status

    def _take_total(self, path: str, total: pb.FileStatus) -> None:
        if status := self._fresh(path):
            became_hot = total.hot and not status.hot
            status.views, status.hot = total.views, total.hot
            if became_hot:
                self.promote(status)

    async def _ask(self, request: pb.StatRequest, seconds: float) -> pb.FileStatus:
        try:
            if self._serve_stale and await self._whole_copy(request.path, thorough=False):
                return await self._fetch_soon(request, seconds)
            return await self._fetch(request)
        except (Unavailable, Overloaded, Conflict) as error:  # A Conflict means that another program has locked it.
            return await self._stale(request.path, error)

    async def _fetch_soon(self, request: pb.StatRequest, seconds: float) -> pb.FileStatus:
        """Like `_fetch`, but does not wait for a sleeping origin. The call goes on, and its answer is kept."""
        path, request.has_copy = request.path, True
        if path not in self._overdue or self._has_changed(path):
            fetching = self._tasks.start(self._fetch(request))
            await asyncio.wait([fetching], timeout=seconds)
            if not fetching.done() and self._has_changed(path):
                await asyncio.wait([fetching], timeout=_WAIT_AFTER_A_CHANGE_SECONDS - seconds)
            if fetching.done():
                return fetching.result()
            self._overdue.add(path)
            fetching.add_done_callback(lambda _: self._overdue.discard(path))
        raise Unavailable("the server did not answer in time")

    def _has_changed(self, path: str) -> bool:
        known = self._known.get(path)
        return bool(known and self._link.is_up and self.changes.affect(path, known.changes_seen))

    async def _fetch(self, request: pb.StatRequest) -> pb.FileStatus:
        path, sent, changes_seen = request.path, now(), self.changes.count
        try:
            await self.views.flush_if_has(path)
            status: pb.FileStatus = (await self._link.call(rpc.STAT, request)).status
        except NotFound:
            identity = self._last_identity(path)
            if (gone := await self.local_copies.at(path, identity)) and (identity or gone.file.path == path):
                self._retire(gone)
            self._known.pop(path, None)
            raise
        if self._files and (cached := await self._files.find(status.file.identity)):
            if not cached.is_copy_of(status.file):
                self._replace(cached, status)
            elif cached.is_whole:
                status.tier = TIER_DISK
            elif cached.pinned:
                self._copier.resume(cached.file)
        self._known[path] = _Known(status, sent + seconds_in(status.fresh_for), changes_seen)
        return status

    async def _stale(self, path: str, error: Error) -> pb.FileStatus:
        await self._catch_up.run()  # The file may have been deleted while this host was disconnected.
        if not (self.may_serve_stale and (cached := await self._whole_copy(path, thorough=True))):
            raise Unavailable(str(error)) if isinstance(error, Overloaded) else error
        status = pb.FileStatus(file=cached.file, stale=True, tier=TIER_DISK)
        status.file.path = path
        self._known[path] = _Known(status, now() + _STALE_SECONDS, self.changes.count)
        return status

    async def _whole_copy(self, path: str, *, thorough: bool) -> CachedFile | None:
        cached = await self.local_copies.at(path, self._last_identity(path), thorough=thorough)
        return cached if cached and cached.is_whole else None

    def _last_identity(self, path: str) -> str:
        known = self._known.get(path)
        return known.status.file.identity if known else ""

    def _replace(self, outdated: CachedFile, status: pb.FileStatus) -> None:
        """Discard an outdated copy. Its pin passes to the new version."""
        if status.file.changing:
            return
        if outdated.file.generation == status.file.generation:
            self._retire(outdated)
            if outdated.pinned:
                self._copier.start(status.file, pin=True).inherits_pin = True
        elif self._files:
            self._copier.cancel(outdated.file.identity)
            self._files.discard({outdated.file.identity: None})

    def _retire(self, outdated: CachedFile) -> None:
        assert self._files
        self._copier.cancel(outdated.file.identity)
        self._files.retire(outdated)
