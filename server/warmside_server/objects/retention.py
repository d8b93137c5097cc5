"""Keeps each object's retention at the origin too, because Postgres goes back in time when a backup is restored.

* Before an upload is acknowledged, the object gets a *record*: an empty file, in a hidden folder of the object's own,
  whose name says when the object was created and when it expires.
* Records are never changed. A newer one has a greater name, so racing uploads need no order.
* The index has the name of the newest record that it knows. If the origin has a newer one, the index has lost an
  upload, and takes the record over. The sweeper checks that before it removes a file.
"""

import hashlib
import re
from contextlib import suppress
from datetime import datetime

from warmside.errors import Error
from warmside_server.origin.adapter import RETENTION_RECORDS
from warmside_server.origin.guarded import Origin
from warmside_server.stores.postgres.objects import Indexed, ObjectIndex

_TIME_FORMAT = "%Y%m%dT%H%M%S.%fZ"
_TIME = r"[0-9]{8}T[0-9]{6}\.[0-9]{6}Z"
_FOREVER = "forever"
"""It sorts after every time."""
_RECORD = re.compile(f"{_TIME}-({_TIME}|{_FOREVER})")


class RetentionRecords:
    def __init__(self, index: ObjectIndex, origin: Origin) -> None:
        self._index = index
        self._origin = origin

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
        return list(filter(_RECORD.fullmatch, await self._origin.own_names(_folder_of(indexed))))

    async def _catch_up(self, indexed: Indexed, records: list[str]) -> Indexed | None:
        newest = max(records, default="")
        if newest <= max(indexed.retention_record, f"{indexed.created_at:{_TIME_FORMAT}}"):
            return None
        created, expires = newest.split("-")
        expires_at = None if expires == _FOREVER else datetime.fromisoformat(expires)
        return await self._index.take_over_record(indexed, newest, datetime.fromisoformat(created), expires_at)


def _folder_of(indexed: Indexed) -> str:
    digest = hashlib.sha256(f"{indexed.sha256} {indexed.identity}".encode()).hexdigest()
    return f"{RETENTION_RECORDS}/{digest[:2]}/{digest[2:32]}"


def _record_of(indexed: Indexed) -> str:
    expires = f"{indexed.expires_at:{_TIME_FORMAT}}" if indexed.expires_at else _FOREVER
    return f"{indexed.created_at:{_TIME_FORMAT}}-{expires}"
