"""The index of objects, and the workers that change it."""

from collections.abc import Collection
from dataclasses import dataclass, fields
from datetime import datetime, timedelta

from warmside.errors import Conflict
from warmside.v1.files_pb2 import FileInfo
from warmside.v1.objects_pb2 import Object
from warmside_server.stores.postgres.database import Database, Row

_DIGEST_BYTES = 32
_WORKER_LASTS = "interval '30 seconds'"
_SWEEP_BATCH = 50


@dataclass(frozen=True)
class Indexed:
    identity: str
    path: str
    sha256: str
    size: int
    content_type: str
    etag: str
    created_at: datetime
    expires_at: datetime | None
    state: str
    origin_version: str
    left_alone_until: datetime | None
    md5: str
    retention_record: str

    def to_proto(self) -> Object:
        stored = Object(
            path=self.path,
            sha256=self.sha256,
            size=self.size,
            content_type=self.content_type,
            etag=self.etag,
            indexed=True,
            md5=self.md5,
        )
        stored.create_time.FromDatetime(self.created_at)
        if self.expires_at:
            stored.expire_time.FromDatetime(self.expires_at)
        return stored


_COLUMNS = ", ".join(field.name for field in fields(Indexed))
_THAT_ONE = "origin = $1 AND identity = $2"
_FINISH = f"""
    UPDATE warmside.objects SET state = 'stored', origin_version = $4, md5 = $5
    WHERE {_THAT_ONE} AND EXISTS (SELECT FROM warmside.workers WHERE name = $3 AND identity = $2)
    RETURNING {_COLUMNS}
"""
_WITHDRAW = f"""
    DELETE FROM warmside.objects WHERE {_THAT_ONE} AND state = 'publishing'
        AND NOT EXISTS (SELECT FROM warmside.workers WHERE name <> $3 AND identity = $2)
"""
_LEAVE_ALONE = f"""
    UPDATE warmside.objects SET state = $4, left_alone_until = now() + interval '1 hour'
    WHERE {_THAT_ONE} AND created_at = $3
"""
_DUE = f"""
    SELECT {_COLUMNS} FROM warmside.objects AS o
    WHERE origin = $1 AND (expires_at < now() OR state <> 'stored') AND coalesce(left_alone_until < now(), true)
        AND NOT EXISTS (SELECT FROM warmside.workers WHERE identity = o.identity)
    LIMIT {_SWEEP_BATCH}
"""
_UNRECORDED = f"""
    SELECT {_COLUMNS} FROM warmside.objects AS o
    WHERE origin = $1 AND retention_record = '' AND state = 'stored'
        AND NOT EXISTS (SELECT FROM warmside.workers WHERE identity = o.identity)
    LIMIT {_SWEEP_BATCH}
"""
_NOTE_RECORD = f"""
    UPDATE warmside.objects SET retention_record = greatest(retention_record, $4) WHERE {_THAT_ONE} AND created_at = $3
"""
_TAKE_OVER_RECORD = f"""
    UPDATE warmside.objects
    SET state = 'stored', left_alone_until = NULL, retention_record = $5, created_at = $6,
        expires_at = CASE WHEN expires_at > $7 THEN expires_at WHEN expires_at IS NOT NULL THEN $7 END
    WHERE {_THAT_ONE} AND created_at = $3 AND state = $4 AND retention_record < $5
    RETURNING {_COLUMNS}
"""
_TAKE_OVER_OBJECT = f"""
    UPDATE warmside.objects
    SET (sha256, size, etag, md5, block_digests, origin_version, retention_record, created_at, expires_at)
        = ($4, $5, $6, $7, $8, $9, $10, $11, $12), state = 'stored', left_alone_until = NULL
    WHERE {_THAT_ONE} AND created_at = $3
"""
_DIGESTS = f"""
    SELECT substring(block_digests FROM $6 FOR $7) FROM warmside.objects
    WHERE {_THAT_ONE} AND sha256 = $3 AND etag = $4 AND size = $5 AND state = 'stored'
"""
_RENEW = f"""
    UPDATE warmside.workers SET expires_at = clock_timestamp() + {_WORKER_LASTS}
    WHERE name = ANY ($1) AND expires_at > clock_timestamp()
"""


class ObjectIndex:
    def __init__(self, database: Database, origin: str) -> None:
        self._database = database
        self._origin = origin.encode(errors="backslashreplace").decode()

    async def find(self, identity: str) -> Indexed | None:
        query = f"SELECT {_COLUMNS} FROM warmside.objects WHERE {_THAT_ONE}"
        rows = await self._database.read(query, self._origin, identity)
        return Indexed(*rows[0]) if rows else None

    async def digests(self, file: FileInfo, blocks: range) -> bytes | None:
        """The digests of those blocks, or None if the object is gone."""
        facts = file.sha256, file.version, file.size
        span = 1 + blocks.start * _DIGEST_BYTES, len(blocks) * _DIGEST_BYTES
        rows = await self._database.read(_DIGESTS, self._origin, file.identity, *facts, *span)
        return rows[0][0] if rows else None

    async def due(self) -> list[Indexed]:
        """Some of the objects that have expired, or were left half stored or half removed."""
        return [Indexed(*row) for row in await self._database.read(_DUE, self._origin)]

    async def unrecorded(self) -> list[Indexed]:
        """Some of the objects that have no retention record at the origin."""
        return [Indexed(*row) for row in await self._database.read(_UNRECORDED, self._origin)]

    async def note_record(self, seen: Indexed, record: str) -> None:
        await self._change(_NOTE_RECORD, seen.identity, seen.created_at, record)

    async def take_over_record(
        self, seen: Indexed, record: str, created_at: datetime, expires_at: datetime | None
    ) -> Indexed:
        """Mark the object as stored, and lengthen its retention. Returns the row as it is then, whoever changed it."""
        rows = await self._change(
            _TAKE_OVER_RECORD, seen.identity, seen.created_at, seen.state, record, created_at, expires_at
        )
        if current := Indexed(*rows[0]) if rows else await self.find(seen.identity):
            return current
        raise Conflict(f"{seen.path!r} has just been removed by somebody else")

    async def take_over_object(
        self,
        seen: Indexed,
        later: Object,
        digests: bytes,
        origin_version: str,
        record: str,
        created_at: datetime,
        expires_at: datetime | None,
    ) -> None:
        """Make the row describe a later object at its path, unless somebody else has replaced the row."""
        facts = later.sha256, later.size, later.etag, later.md5, digests, origin_version
        await self._change(_TAKE_OVER_OBJECT, seen.identity, seen.created_at, *facts, record, created_at, expires_at)

    async def begin_publishing(
        self, worker: str, identity: str, new: Object, keep_for: timedelta | None, digests: bytes
    ) -> bool:
        query = "SELECT warmside.begin_publishing($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)"
        facts = new.path, new.sha256, new.size, new.content_type, new.etag
        return bool((await self._change(query, identity, worker, *facts, keep_for, digests))[0][0])

    async def mark_stored(self, worker: str, identity: str, origin_version: str, md5: str) -> Indexed | None:
        """Returns None if the worker has expired."""
        rows = await self._change(_FINISH, identity, worker, origin_version, md5)
        return Indexed(*rows[0]) if rows else None

    async def withdraw(self, worker: str, identity: str) -> None:
        """Delete a row that never got its file, unless another upload may still bring the file."""
        await self._change(_WITHDRAW, identity, worker)

    async def begin_removing(self, worker: str, seen: Indexed) -> bool:
        query = "SELECT warmside.begin_removing($1, $2, $3, $4, $5, $6)"
        return bool(
            (await self._change(query, seen.identity, worker, seen.created_at, seen.expires_at, seen.state))[0][0]
        )

    async def drop(self, removed: Indexed) -> None:
        query = f"DELETE FROM warmside.objects WHERE {_THAT_ONE} AND created_at = $3"
        await self._change(query, removed.identity, removed.created_at)

    async def leave_alone(self, seen: Indexed) -> None:
        """Restore the state that the row was seen in, and make the sweeper skip it for an hour."""
        await self._change(_LEAVE_ALONE, seen.identity, seen.created_at, seen.state)

    async def add_worker(self, name: str) -> None:
        await self._database.read(f"INSERT INTO warmside.workers VALUES ($1, now() + {_WORKER_LASTS})", name)

    async def renew_workers(self, names: Collection[str]) -> None:
        await self._database.read(_RENEW, list(names))

    async def remove_worker(self, name: str) -> None:
        await self._database.read("DELETE FROM warmside.workers WHERE name = $1", name)

    async def lapsed_workers(self) -> list[str]:
        query = f"SELECT name FROM warmside.workers WHERE expires_at < now() LIMIT {_SWEEP_BATCH}"
        return [name for (name,) in await self._database.read(query)]

    async def _change(self, query: str, identity: str, *arguments: object) -> list[Row]:
        return await self._database.write(query, self._origin, identity, *arguments)
