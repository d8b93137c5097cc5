"""Publishes and removes objects, so that the sweeper can finish the work after a crash at any step."""

import logging
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from enum import Enum, auto

from warmside.errors import Conflict, Error, LimitReached, NotFound, OutcomeUnknown, PermissionDenied, Unavailable
from warmside.v1.files_pb2 import StatRequest
from warmside.v1.link_pb2 import CHANGE_KIND_FILE_CHANGED, Change
from warmside.v1.objects_pb2 import Object
from warmside_server.coherence.broadcaster import Broadcaster
from warmside_server.coherence.membership import Membership
from warmside_server.files.catalogue import Catalogue
from warmside_server.files.digests import digests_of_file
from warmside_server.files.identities import Identities
from warmside_server.files.retention import RetentionRecords
from warmside_server.objects.workers import Workers
from warmside_server.origin.guarded import Origin
from warmside_server.stores.postgres.objects import Indexed, ObjectIndex
from warmside_server.stores.postgres.purges import Purges

log = logging.getLogger(__name__)

_PURGE_KEPT = timedelta(days=90)


class _Found(Enum):
    NOTHING = auto()
    THE_SAME = auto()
    SOMETHING_ELSE = auto()


@dataclass(eq=False, repr=False)
class Lifecycle:
    _index: ObjectIndex
    _origin: Origin
    _records: RetentionRecords
    _workers: Workers
    _catalogue: Catalogue
    _identities: Identities
    _purges: Purges
    _membership: Membership
    _broadcaster: Broadcaster

    async def publish(self, worker: str, new: Object, keep_for: timedelta | None, digests: bytes) -> Object:
        """Turn the worker's draft into an object."""
        identity = self._origin.identity(new.path)
        await self._catalogue.note_files()
        await self._mend_row(identity)
        found = await self._inspect(await self._index.find(identity) or new)
        if found is _Found.SOMETHING_ELSE or await self._identities.is_twin_of_object(new.path):
            raise _other_bytes(new)
        # Reads the index again, because a concurrent upload adds its row before it publishes its file.
        if found is _Found.THE_SAME and not await self._index.find(identity):
            self._catalogue.forget(identity)
            file = (await self._catalogue.stat(StatRequest(path=new.path))).file
            new.etag = file.version
            new.create_time.CopyFrom(file.modify_time)
            return new
        if not await self._index.begin_publishing(worker, identity, new, keep_for, digests):
            raise _other_bytes(new)
        version = await self._move_into_place(worker, identity, await self._index.find(identity) or new)
        if not (stored := await self._index.mark_stored(worker, identity, version, new.md5)):
            raise OutcomeUnknown(f"storing {new.path!r} was interrupted for too long")
        await self._broadcast(identity)
        try:
            return (await self._records.write(stored)).to_proto()
        except Error as error:
            raise OutcomeUnknown(
                f"{new.path!r} is stored, but the origin did not take its retention: {error}"
            ) from None

    async def describe(self, path: str) -> Indexed | None:
        indexed = await self._find(path)
        with suppress(Error):  # The index can answer without the origin.
            return indexed and await self._as_recorded(indexed)
        return indexed

    async def delete(self, path: str) -> bool:
        self._origin.check_writable()
        identity = self._origin.identity(path)
        await self._mend_row(identity)
        if indexed := await self._find(path):
            if indexed.state == "removing" and indexed.left_alone_until:
                return False
            if await self._remove(indexed, even_if_renewed=True) is _Found.SOMETHING_ELSE:
                raise PermissionDenied(
                    f"somebody has replaced {path!r} at the origin: it is out of the index, but stays"
                )
            return True
        with suppress(NotFound):
            await self._origin.stat(path)
            raise PermissionDenied(f"Warmside did not store {path!r}, and so will not remove it")
        await self._broadcast(identity)  # An earlier attempt may have removed it without a broadcast.
        return False

    async def sweep(self) -> None:
        await self._workers.sweep()
        while True:
            removed = 0
            for indexed in await self._index.due():
                with suppress(Error):
                    await self._remove(indexed, even_if_renewed=False)
                    removed += 1
            if not removed:
                return

    async def write_missing_records(self) -> None:
        """Records are missing for the objects of earlier releases, and after a crash in the last step of an upload."""
        while unrecorded := await self._index.unrecorded():
            await self._catalogue.check_mounted()
            for indexed in unrecorded:
                await self._records.write(indexed)

    async def _find(self, path: str) -> Indexed | None:
        is_twin = await self._identities.is_twin_of_object(path)
        return None if is_twin else await self._index.find(self._origin.identity(path))

    async def _as_recorded(self, indexed: Indexed) -> Indexed | None:
        """A row from a backup may be of an object that was replaced since, or deleted. None if it was deleted."""
        try:
            return await self._records.row_for(indexed, await self._origin.stat(indexed.path))
        except NotFound:
            await self._catalogue.check_mounted()
            return None if await self._records.were_removed(indexed) else indexed

    async def _mend_row(self, identity: str) -> None:
        """Only writes drop a row, because a file and its records are also missing while an origin is being moved."""
        if (indexed := await self._index.find(identity)) and not await self._as_recorded(indexed):
            with suppress(Conflict):  # Another write is doing the same.
                await self._remove(indexed, even_if_renewed=False)

    async def _move_into_place(self, worker: str, identity: str, wanted: Indexed | Object) -> str:
        """Returns the file's version at the origin."""
        try:
            if await self._inspect(wanted) is not _Found.THE_SAME:
                await self._origin.publish(worker, wanted.path, wanted.size)
        except (Conflict, LimitReached, NotFound, PermissionDenied) as refusal:
            found = await self._inspect(wanted)
            if found is not _Found.THE_SAME:
                await self._index.withdraw(worker, identity)
                raise (refusal if found is _Found.NOTHING else _other_bytes(wanted)) from None
        return (await self._origin.stat(wanted.path)).version

    async def _remove(self, indexed: Indexed, *, even_if_renewed: bool) -> _Found:
        try:
            found = await self._inspect(indexed)
            if found is _Found.SOMETHING_ELSE:
                await self._as_recorded(indexed)  # If a later object takes the row, the removal does not begin.
            if found is _Found.THE_SAME and (renewed := await self._records.catch_up(indexed)):
                await self._broadcast(indexed.identity)
                if not even_if_renewed:
                    return found
                indexed = renewed
            async with self._workers.working(with_draft=False) as worker:
                if not await self._index.begin_removing(worker, indexed):
                    raise Conflict(f"{indexed.path!r} is being stored or removed by somebody else")
                await self._finish_removing(indexed, found)
        except PermissionDenied as error:
            log.warning("%s", error)
            await self._index.leave_alone(indexed)
            raise
        return found

    async def _finish_removing(self, indexed: Indexed, found: _Found) -> None:
        try:
            if found is _Found.THE_SAME:
                await self._origin.remove(indexed.path)
            await self._records.remove(indexed)
            generation = await self._purges.record(indexed.identity, _PURGE_KEPT)
            # An earlier attempt got no answer. If it arrived after the path was reused, it would remove the new file.
            may_land_late = indexed.state == "removing" and not indexed.left_alone_until
            await (self._index.leave_alone if may_land_late else self._index.drop)(indexed)
            await self._broadcast(indexed.identity, generation)
        except (Conflict, Unavailable) as error:
            raise OutcomeUnknown(f"the removal of {indexed.path!r} has begun, and will be finished: {error}") from None
        with suppress(Error):
            await (await self._catalogue.views()).forget(indexed.identity)

    async def _inspect(self, expected: Indexed | Object) -> _Found:
        """Compare the file at the origin with the expected one.

        It reads the content only if the version cannot decide.
        """
        try:
            file_stat = await self._origin.stat(expected.path)
            if isinstance(expected, Indexed) and file_stat.version == expected.origin_version:
                return _Found.THE_SAME
            if file_stat.size != expected.size:
                return _Found.SOMETHING_ELSE
            digests = await digests_of_file(self._origin, expected.path, file_stat.size)
        except NotFound:
            await self._catalogue.check_mounted()
            return _Found.NOTHING
        return _Found.THE_SAME if digests.sha256 == expected.sha256 else _Found.SOMETHING_ELSE

    async def _broadcast(self, identity: str, generation: int = 0) -> None:
        change = Change(kind=CHANGE_KIND_FILE_CHANGED, name=identity, version=generation)
        try:
            term = await self._membership.term()
        except Unavailable as error:
            raise OutcomeUnknown(f"the origin has the change, but the hosts could not be told: {error}") from None
        await term.writes.finish(self._broadcaster.broadcast(term, [change]))


def _other_bytes(wanted: Indexed | Object) -> Conflict:
    return Conflict(f"{wanted.path!r} has other bytes, or is being removed; an object is never overwritten")
