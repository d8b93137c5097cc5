"""Idempotency records. Migrations 3, 6 and 10 have the rules."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Literal

from warmside.errors import Damaged
from warmside.v1 import idempotency_pb2 as pb
from warmside.v1.entry_pb2 import Entry, Value
from warmside.wire.limits import MAX_BATCH_KEYS
from warmside_common import records
from warmside_server.stores.base import row_id
from warmside_server.stores.postgres.database import Database

_COLUMNS = """
    id, namespace, scope, owner, key, state, reservation, request_sha256, first_seen_at, last_used_at, expires_at,
    awaited, response_sha256, remembered, legacy_request_sha256, run, attempt,
    lapses_at <= now() AS lapsed, lapses_at - clock_timestamp() AS time_left
"""
_RESERVE = f"""
    SELECT {_COLUMNS}, response, warmside.within($15)
    FROM warmside.reserve($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14)
"""
_SETTLE = f"SELECT {_COLUMNS} FROM warmside.settle_request($1, $2, $3, $4, $5, $6)"
_REMEMBER = f"SELECT {_COLUMNS} FROM warmside.release_and_remember($1, $2, $3)"
_GIVE_UP = f"SELECT {_COLUMNS} FROM warmside.give_up($1, $2, $3)"
_WITHDRAW = f"SELECT {_COLUMNS} FROM warmside.withdraw_reservation($1, $2, $3)"
_LIVE = "(state <> 'released' OR remembered) AND (expires_at IS NULL OR expires_at > clock_timestamp())"
_GET = f"SELECT {_COLUMNS}, response FROM warmside.requests WHERE id = $1 AND {_LIVE}"
_LAPSED = f"""
    SELECT {_COLUMNS} FROM warmside.requests
    WHERE namespace = $1 AND state = 'reserved' AND lapses_at <= clock_timestamp() AND {_LIVE}
    ORDER BY first_seen_at LIMIT {MAX_BATCH_KEYS}
"""

State = Literal["reserved", "finalized", "released"]
_SETTLED_STATES = {"finalized": pb.RECORD_STATE_FINALIZED, "released": pb.RECORD_STATE_RELEASED}


@dataclass(slots=True)
class StoredRecord:
    """A row, with the fields in the order of `_COLUMNS`."""

    id: bytes
    namespace: str
    scope: bytes
    owner: bytes
    key: bytes
    state: State
    reservation: str
    request_sha256: str
    first_seen_at: datetime
    last_used_at: datetime
    expires_at: datetime | None
    awaited: bool
    response_sha256: str
    remembered: bool
    legacy_request_sha256: str
    run: str
    attempt: int
    lapsed: bool
    time_left: timedelta
    response: bytes | None = None

    def to_proto(self) -> pb.Record:
        reserved = pb.RECORD_STATE_LAPSED if self.lapsed else pb.RECORD_STATE_RESERVED
        record = pb.Record(
            name=pb.RecordName(scope=self.scope.decode(), owner=self.owner.decode(), key=self.key.decode()),
            state=_SETTLED_STATES.get(self.state, reserved),
            legacy_request_sha256=self.legacy_request_sha256,
            request_sha256=self.request_sha256,
            response_sha256=self.response_sha256,
        )
        record.first_seen_time.FromDatetime(self.first_seen_at)
        record.last_used_time.FromDatetime(self.last_used_at)
        if self.expires_at:
            record.expire_time.FromDatetime(self.expires_at)
        if self.response is not None:
            if not (entry := records.unpack(self.namespace, self.id.hex(), self.response)):
                raise Damaged(f"the work for {record.name.key!r} was done, but its stored response is damaged")
            record.response.CopyFrom(entry.value)
        return record


def record_id(namespace: str, name: pb.RecordName) -> bytes:
    return row_id(namespace, name.scope, name.owner, name.key)


class IdempotencyStore:
    def __init__(self, database: Database) -> None:
        self._database = database

    async def reserve(
        self, request: pb.ReserveRequest, ttl: timedelta, lease: timedelta, *, waiting: bool, cutoff: float
    ) -> StoredRecord:
        """Reserve the record if it is free, and return it in any case."""
        namespace, name = request.namespace, request.name
        latest = self._database.clock.milliseconds_at(cutoff)
        [row] = await self._database.write(
            _RESERVE,
            *(record_id(namespace, name), namespace, name.scope.encode(), name.owner.encode(), name.key.encode()),
            *(request.reservation, request.request_sha256, ttl, lease, request.retry_lapsed, waiting),
            *(request.legacy_request_sha256, request.call_id, request.resume, latest),
            latest=latest,
        )
        return StoredRecord(*row[:-1])

    async def settle(
        self, namespace: str, id: bytes, reservation: str | None, state: State, response: Value | None, digest: str
    ) -> StoredRecord | None:
        """Renew, finalize or release a reservation. With no `reservation`, settle a lapsed one. None if refused."""
        stored = None if response is None else records.pack(namespace, Entry(key=id.hex(), value=response))
        rows = await self._database.write(_SETTLE, id, namespace, reservation, state, stored, digest)
        return StoredRecord(*rows[0]) if rows else None

    async def release_and_remember(self, namespace: str, id: bytes, reservation: str) -> StoredRecord | None:
        rows = await self._database.write(_REMEMBER, id, namespace, reservation)
        return StoredRecord(*rows[0]) if rows else None

    async def give_up(self, namespace: str, id: bytes, reservation: str) -> StoredRecord | None:
        rows = await self._database.write(_GIVE_UP, id, namespace, reservation)
        return StoredRecord(*rows[0]) if rows else None

    async def withdraw(self, namespace: str, id: bytes, withdrawn_id: str) -> StoredRecord | None:
        rows = await self._database.write(_WITHDRAW, id, namespace, withdrawn_id)
        return StoredRecord(*rows[0]) if rows else None

    async def get(self, id: bytes) -> StoredRecord | None:
        rows = await self._database.read(_GET, id)
        return StoredRecord(*rows[0]) if rows else None

    async def lapsed(self, namespace: str) -> list[StoredRecord]:
        return [StoredRecord(*row) for row in await self._database.read(_LAPSED, namespace)]
