"""Locks and their queues. Migrations 3 and 10 have the rules."""

from datetime import timedelta
from typing import NamedTuple

from warmside.v1.locks_pb2 import Lock
from warmside.wire.limits import ANY_VERSION
from warmside_server.stores.postgres.database import Database, Row

MAX_WAITERS = 1000
_QUEUE_PLACE_TTL = timedelta(seconds=6)
"""Long enough for a sidecar to give up on a frozen server, and ask another."""

_ACQUIRE = """
    SELECT (held).*, time_left, queued, warmside.within($9)
    FROM warmside.acquire_lock_for($1, $2, $3, $4, $5, $6, $7, $8)
"""
_RENEW = "SELECT * FROM warmside.renew_lock($1, $2, $3, $4, $5)"
_RELEASE = "SELECT * FROM warmside.release_lock($1, $2, $3, $4)"
_WITHDRAW = "SELECT * FROM warmside.withdraw_lock($1, $2, $3)"
_LEAVE = "SELECT warmside.leave_queue($1, $2, $3)"
_GET = "SELECT * FROM warmside.locks WHERE namespace = $1 AND key = $2 AND expires_at > clock_timestamp()"


class LockName(NamedTuple):
    namespace: str
    key: bytes


class Attempt(NamedTuple):
    """The outcome of one attempt to take a lock."""

    granted: bool
    queued: bool
    lock: Lock | None
    """The current lease. None if the lock is free, but another waiter is first."""
    seconds_left: float


class LockStore:
    def __init__(self, database: Database) -> None:
        self._database = database

    async def acquire(
        self,
        name: LockName,
        owner: str,
        request_id: str,
        call_id: str,
        ttl: timedelta,
        *,
        may_queue: bool,
        cutoff: float,
    ) -> Attempt:
        queue = _QUEUE_PLACE_TTL if may_queue else None, MAX_WAITERS
        latest = self._database.clock.milliseconds_at(cutoff)
        [row] = await self._database.write(
            _ACQUIRE, call_id, *name, owner.encode(), request_id, ttl, *queue, latest, latest=latest
        )
        if not row["token"]:
            return Attempt(False, row["queued"], None, 0)
        return Attempt(row["request_id"] == request_id, row["queued"], _lock(row), row["time_left"].total_seconds())

    async def renew(self, name: LockName, owner: str, token: int, ttl: timedelta | None) -> Lock | None:
        rows = await self._database.write(_RENEW, *name, owner.encode(), min(token, ANY_VERSION), ttl)
        return _lock(rows[0]) if rows else None

    async def release(self, name: LockName, owner: str, token: int) -> tuple[bool, str | None]:
        """Whether this owner held the lock, and the request id of the next waiter."""
        [(released, successor)] = await self._database.write(_RELEASE, *name, owner.encode(), min(token, ANY_VERSION))
        return released, successor

    async def withdraw(self, name: LockName, withdrawn_id: str) -> tuple[bool, str | None]:
        """Like `release`, by the id of a request or of one of its calls."""
        [(released, successor)] = await self._database.write(_WITHDRAW, *name, withdrawn_id)
        return released, successor

    async def leave_queue(self, name: LockName, request_id: str) -> str | None:
        """Returns the request id of the waiter that is now first."""
        [(successor,)] = await self._database.read(_LEAVE, *name, request_id)
        return str(successor) if successor else None

    async def get(self, name: LockName) -> Lock | None:
        rows = await self._database.read(_GET, *name)
        return _lock(rows[0]) if rows else None


def _lock(row: Row) -> Lock:
    return Lock(
        key=row["key"].decode(),
        owner=row["owner"].decode(),
        token=row["token"],
        ttl=row["ttl"],
        acquire_time=row["acquired_at"],
        expire_time=row["expires_at"],
    )
