"""Decides a file's version, also where its size and timestamps hide a change.

* A version starts with a hash of the file's id, size and timestamps: its stat version.
* Before a stat version is trusted, and again after each notice, the origin is asked whether anybody is writing the
  file. If so, the file is `changing`: it has a version of its own, and nothing keeps its bytes.
* If a file is written after its stat version was given out, or a host finds that its copy differs, the file gets a new
  revision. Postgres has the revisions, so that all servers agree.
"""

import math
from collections.abc import Sequence

from cachetools import LRUCache, TTLCache

from warmside.errors import Conflict
from warmside.v1.files_pb2 import FileInfo
from warmside.v1.link_pb2 import CHANGE_KIND_FILE_CHANGED, Change
from warmside.wire import paths
from warmside.wire.clock import now
from warmside_server.coherence.broadcaster import Broadcaster
from warmside_server.coherence.membership import Membership
from warmside_server.origin.adapter import Notice
from warmside_server.origin.guarded import Origin
from warmside_server.stores.postgres.revisions import Revisions

_NOTICE_DELAY_SECONDS = 0.25
"""A notice may be about a write from this long before, which the stat version already shows."""
_KEPT_FILES = 100_000
_ENDED_SECONDS = 3600
_STAT_VERSION_DIGITS = 32
_CHANGING = "f" * 16


def _key(identity: str, version: str) -> tuple[str, str]:
    return paths.shared_identity(identity), version[:_STAT_VERSION_DIGITS]


class Versions:
    def __init__(self, origin: Origin, revisions: Revisions, membership: Membership, broadcaster: Broadcaster) -> None:
        self._origin = origin
        self._revisions = revisions
        self._membership = membership
        self._broadcaster = broadcaster
        self._trusted_since: LRUCache[tuple[str, str], float] = LRUCache(_KEPT_FILES)
        """For each stat version, when its latest revision was first given out."""
        # These three are by shared identity.
        self._written_at: LRUCache[str, float] = LRUCache(_KEPT_FILES)
        self._unexplained: LRUCache[str, Notice] = LRUCache(_KEPT_FILES)
        """A notice stays until a lookup that began after it finds no writer."""
        self._refused_copies: LRUCache[str, bool] = LRUCache(_KEPT_FILES)
        self._superseded: TTLCache[str, bool] = TTLCache(_KEPT_FILES, _ENDED_SECONDS, now)
        self._generations: TTLCache[str, int] = TTLCache(_KEPT_FILES, _ENDED_SECONDS, now)

    def on_changes(self, changes: Sequence[Change]) -> None:
        for change in (change for change in changes if change.kind == CHANGE_KIND_FILE_CHANGED):
            if change.superseded and change.superseded not in self._superseded:
                self._superseded[change.superseded] = True
                self._trusted_since[_key(change.name, change.superseded)] = now()
            if change.version:
                self._generations[change.name] = change.version

    def note_notice(self, identity: str, *, may_hide: bool) -> None:
        earlier = self._unexplained.get(identity)
        self._unexplained[identity] = Notice(identity, may_hide or bool(earlier and earlier.may_hide))
        if may_hide:
            self._written_at[identity] = now()

    def is_superseded(self, file: FileInfo) -> bool:
        return file.version in self._superseded

    async def check_current(self, file: FileInfo) -> None:
        """Raise Conflict for a version that has ended, because the origin's stat cannot show that."""
        if file.generation < self._generations.get(file.identity, 0):
            raise Conflict(f"{file.path!r} was deleted while it was being read")
        if file.HasField("revision") and self._was_written(file) and not self.is_superseded(file):
            await self.revise(file)
        if self.is_superseded(file):
            raise Conflict(f"{file.path!r} changed at the origin while it was being read")

    async def complete(self, file: FileInfo) -> None:
        """Turn the stat version of a plain file into its full version."""
        key = shared, stat_version = _key(file.identity, file.version)
        # A deleted file may return with the same timestamps, and must get a new version.
        first_version = stat_version + (f"{file.generation:x}" if file.generation else "")
        notice = self._unexplained.get(shared)
        if not file.changing and (notice or key not in self._trusted_since):
            file.changing = await self._origin.has_writer(file.path)
        if file.changing:  # The writer may go on, and finish, without another notice.
            self.note_notice(shared, may_hide=bool(notice and notice.may_hide))
            file.version = first_version + _CHANGING
            return
        await self._add_revision(file, first_version)
        if self._was_written(file):
            await self.revise(file)
            await self._add_revision(file, first_version)
        self._trusted_since.setdefault(key, now())
        if notice and self._unexplained.get(shared) is notice:
            del self._unexplained[shared]

    async def confirm_no_writer(self, file: FileInfo) -> None:
        """A program may only have the file open. So this refuses a copy, but ends nobody's stream."""
        await self.check_current(file)
        shared = paths.shared_identity(file.identity)
        if not file.sha256 and await self._origin.has_writer(file.path):
            self._refused_copies[shared] = True
            raise Conflict(f"{file.path!r} is still being written at the origin")
        if self._refused_copies.pop(shared, None):  # Servers may have kept blocks from before the writer was done.
            await self._broadcast(Change(kind=CHANGE_KIND_FILE_CHANGED, name=shared, noticed=True))

    async def revise(self, file: FileInfo) -> None:
        """End this version on every host."""
        await self._revisions.advance(file.version[:_STAT_VERSION_DIGITS], file.revision)
        await self._broadcast(Change(kind=CHANGE_KIND_FILE_CHANGED, name=file.identity, superseded=file.version))

    def _was_written(self, file: FileInfo) -> bool:
        key = _key(file.identity, file.version)
        return self._written_at.get(key[0], 0) > self._trusted_since.get(key, math.inf) + _NOTICE_DELAY_SECONDS

    async def _broadcast(self, change: Change) -> None:
        term = await self._membership.term()
        await term.writes.finish(self._broadcaster.broadcast(term, [change]))

    async def _add_revision(self, file: FileInfo, first_version: str) -> None:
        needs_none = self._origin.versions_follow_content
        file.revision = 0 if needs_none else await self._revisions.current(first_version[:_STAT_VERSION_DIGITS])
        file.version = first_version + (f"{file.revision:016x}" if file.revision else "")
