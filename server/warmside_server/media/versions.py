"""Decides a file's version, also where its size and timestamps hide a change.

* A version starts with a hash of the file's id, size and timestamps: its stat version.
* Before a stat version is trusted, and again after each notice, the origin is asked whether anybody is writing the
  file. If so, the file is `changing`: it has a version of its own, and nothing keeps its bytes.
* If a notice comes for a stat version that was served well before, or a host finds that its copy differs, the file gets
  a new revision. Postgres has the revisions, so that all servers agree.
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
from warmside_server.origin.guarded import Origin
from warmside_server.stores.postgres.revisions import Revisions

_LATE_NOTICE_SECONDS = 2.0
"""A notice may be about a write from this long before, which the stat version already shows."""
_KEPT_FILES = 100_000
_ENDED_SECONDS = 3600
_STAT_VERSION_DIGITS = 32
_CHANGING = "f" * 16


class Versions:
    def __init__(self, origin: Origin, revisions: Revisions, membership: Membership, broadcaster: Broadcaster) -> None:
        self._origin = origin
        self._revisions = revisions
        self._membership = membership
        self._broadcaster = broadcaster
        self._trusted_since: LRUCache[str, float] = LRUCache(_KEPT_FILES)
        """By stat version."""
        self._noticed_at: LRUCache[str, float] = LRUCache(_KEPT_FILES)
        """By shared identity, until the next lookup that finds no writer."""
        self._superseded: TTLCache[str, bool] = TTLCache(_KEPT_FILES, _ENDED_SECONDS, now)
        self._generations: TTLCache[str, int] = TTLCache(_KEPT_FILES, _ENDED_SECONDS, now)

    def on_changes(self, changes: Sequence[Change]) -> None:
        for change in (change for change in changes if change.kind == CHANGE_KIND_FILE_CHANGED):
            if change.superseded:
                self._superseded[change.superseded] = True
            if change.version:
                self._generations[change.name] = change.version

    def note_notice(self, identity: str) -> None:
        self._noticed_at[paths.shared_identity(identity)] = now()

    def check_current(self, file: FileInfo) -> None:
        """Raise Conflict for a version that has ended, because the origin's stat cannot show that."""
        if file.generation < self._generations.get(file.identity, 0):
            raise Conflict(f"{file.path!r} was deleted while it was being read")
        # An older server knows no revisions, and goes on giving the first one out.
        if file.HasField("revision") and file.version in self._superseded:
            raise Conflict(f"{file.path!r} changed at the origin while it was being read")

    async def complete(self, file: FileInfo) -> None:
        """Turn the stat version of a plain file into its full version."""
        stat_version, shared = file.version, paths.shared_identity(file.identity)
        # A deleted file may return with the same timestamps, and must get a new version.
        first_version = stat_version + (f"{file.generation:x}" if file.generation else "")
        noticed_at, trusted_since = self._noticed_at.get(shared), self._trusted_since.get(stat_version)
        if not file.changing and (noticed_at or trusted_since is None):
            file.changing = await self._origin.has_writer(file.path)
        if file.changing:
            self._distrust(stat_version, shared)
            file.version = first_version + _CHANGING
            return
        age = await self._add_revision(file, first_version)
        if noticed_at and trusted_since is not None:
            given_out_since = max(trusted_since, now() - age)
            if given_out_since < noticed_at - _LATE_NOTICE_SECONDS or trusted_since == -math.inf:
                await self.revise(file)
                await self._add_revision(file, first_version)
                trusted_since = None
        self._trusted_since[stat_version] = now() if trusted_since is None else trusted_since
        if self._noticed_at.get(shared) == noticed_at:
            self._noticed_at.pop(shared, None)

    async def confirm_no_writer(self, file: FileInfo) -> None:
        self.check_current(file)
        if not file.sha256 and await self._origin.has_writer(file.path):
            self.note_notice(file.identity)
            await self.revise(file)
            raise Conflict(f"{file.path!r} is still being written at the origin")

    async def revise(self, file: FileInfo) -> None:
        """End this version on every host."""
        term = await self._membership.term()
        await self._revisions.advance(file.version[:_STAT_VERSION_DIGITS], file.revision)
        change = Change(kind=CHANGE_KIND_FILE_CHANGED, name=file.identity, superseded=file.version)
        term.writes.start(self._broadcaster.broadcast(term, [change]))

    def _distrust(self, stat_version: str, identity: str) -> None:
        """The writer may finish without a notice, and leave the stat version as it is."""
        self.note_notice(identity)
        if stat_version in self._trusted_since:
            self._trusted_since[stat_version] = -math.inf

    async def _add_revision(self, file: FileInfo, first_version: str) -> float:
        """Returns the revision's age."""
        file.revision, age = 0, math.inf
        if not self._origin.versions_follow_content:
            file.revision, age = await self._revisions.current(first_version[:_STAT_VERSION_DIGITS])
        file.version = first_version + (f"{file.revision:016x}" if file.revision else "")
        return age
