"""Keeps each object's retention at the origin too, because Postgres goes back in time when a backup is restored.

* Before an upload is acknowledged, the object gets a *record*: an empty file, in a hidden folder of its path's own,
  whose name says when the object was created, when it expires, and its SHA-256.
* Records are never changed. A newer one has a greater name, so racing uploads need no order.
* The index has the name of the newest record that it knows. If the origin has a newer one, the index has lost an
  upload, and takes the record over. The sweeper checks that before it removes a file.
* If that record has another SHA-256, the object was deleted and stored again. The index takes the new object over
  when the file is first used, but only if the file has that SHA-256, because otherwise it is damaged.
* Records go when their object is removed. So if a file is missing with its records, the index has lost a removal.
"""

import asyncio
import hashlib
import re
from contextlib import suppress
from datetime import datetime

from cachetools import LRUCache

from warmside.errors import Error, PermissionDenied
from warmside.v1.objects_pb2 import Object
from warmside_common.tasks import Tasks
from warmside_server.files.digests import digests_of_file
from warmside_server.origin.adapter import RETENTION_RECORDS, FileStat
from warmside_server.origin.guarded import Origin
from warmside_server.stores.postgres.objects import Indexed, ObjectIndex

_TIME_FORMAT = "%Y%m%dT%H%M%S.%fZ"
_TIME = r"[0-9]{8}T[0-9]{6}\.[0-9]{6}Z"
_FOREVER = "forever"
"""It sorts after every time."""
_RECORD = re.compile(f"{_TIME}-({_TIME}|{_FOREVER})-[0-9a-f]{{64}}")
_KEPT_CHECKS = 10_000


class RetentionRecords:
    def __init__(self, index: ObjectIndex, origin: Origin, tasks: Tasks) -> None:
        self._index = index
        self._origin = origin
        self._tasks = tasks
        self._checks: LRUCache[tuple[str, datetime, str], asyncio.Task[bool]] = LRUCache(_KEPT_CHECKS)
        """A check may read a whole file, so callers share it, and it is not repeated for the same version."""

    async def row_for(self, indexed: Indexed, found: FileStat) -> Indexed | None:
        """The row for the file that was found: this one, unless a later object has taken its place."""
        if found.version == indexed.origin_version:
            return indexed
        check = self._checks.get(key := (indexed.identity, indexed.created_at, found.version))
        if not check or (check.done() and check.exception()):
            check = self._checks[key] = self._tasks.start(self._take_over_later_object(indexed, found))
        with suppress(PermissionDenied):  # An account that only reads files may not see the records.
            if await asyncio.shield(check):
                return await self._index.find(indexed.identity)
        return indexed

    async def were_removed(self, indexed: Indexed) -> bool:
        return indexed.state == "stored" and bool(indexed.retention_record) and not await self._records(indexed)

    async def catch_up(self, indexed: Indexed) -> Indexed | None:
        """Take over a record that the index does not know, and return the row as it is then. None if there is none."""
        return await self._catch_up(indexed, await self._records(indexed))

    async def write(self, indexed: Indexed) -> Indexed:
        """Make sure that the origin has a stored object's retention, and return the row as it is then."""
        records = await self._records(indexed)
        indexed = await self._catch_up(indexed, records) or indexed
        folder, newest = _folder_of(indexed), _record_of(indexed)
        if newest not in records:
            await self._origin.create_own_file(f"{folder}/{newest}")
        await self._index.note_record(indexed, newest)
        with suppress(Error):  # An older record does no harm.
            for record in records:
                if record < newest:
                    await self._origin.remove(f"{folder}/{record}")
        return indexed

    async def remove(self, indexed: Indexed) -> None:
        folder = _folder_of(indexed)
        with suppress(Error):  # A record does no harm to a later object, because that was created after it.
            for record in await self._records(indexed):
                await self._origin.remove(f"{folder}/{record}")
            await self._origin.remove_own_folder(folder)

    async def _records(self, indexed: Indexed) -> list[str]:
        return [record for record in await self._records_of_path(indexed) if record.endswith(indexed.sha256)]

    async def _records_of_path(self, indexed: Indexed) -> list[str]:
        return list(filter(_RECORD.fullmatch, await self._origin.own_names(_folder_of(indexed))))

    async def _catch_up(self, indexed: Indexed, records: list[str]) -> Indexed | None:
        newest = _newest_unknown(indexed, records)
        return await self._index.take_over_record(indexed, newest, *_times_in(newest)) if newest else None

    async def _take_over_later_object(self, indexed: Indexed, found: FileStat) -> bool:
        newest = _newest_unknown(indexed, await self._records_of_path(indexed))
        if not newest or newest.endswith(indexed.sha256):
            return False
        digests = await digests_of_file(self._origin, indexed.path, found.size)
        if not newest.endswith(digests.sha256):
            return False
        later = Object(sha256=digests.sha256, size=digests.size, etag=digests.etag, md5=digests.md5)
        await self._index.take_over_object(indexed, later, digests.of_blocks, found.version, newest, *_times_in(newest))
        return True


def _newest_unknown(indexed: Indexed, records: list[str]) -> str | None:
    known = max(indexed.retention_record, f"{indexed.created_at:{_TIME_FORMAT}}")
    return max((record for record in records if record > known), default=None)


def _times_in(record: str) -> tuple[datetime, datetime | None]:
    created, expires, _ = record.split("-")
    return datetime.fromisoformat(created), None if expires == _FOREVER else datetime.fromisoformat(expires)


def _folder_of(indexed: Indexed) -> str:
    digest = hashlib.sha256(indexed.identity.encode()).hexdigest()
    return f"{RETENTION_RECORDS}/{digest[:2]}/{digest[2:32]}"


def _record_of(indexed: Indexed) -> str:
    expires = f"{indexed.expires_at:{_TIME_FORMAT}}" if indexed.expires_at else _FOREVER
    return f"{indexed.created_at:{_TIME_FORMAT}}-{expires}-{indexed.sha256}"
