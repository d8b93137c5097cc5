"""LockService."""

from datetime import timedelta

from warmside.errors import Conflict, LockLost, Overloaded
from warmside.v1 import locks_pb2 as pb
from warmside.wire.clock import now
from warmside.wire.durations import from_milliseconds
from warmside.wire.limits import ANY_VERSION, DEFAULT_LEASE_SECONDS, check_key, check_namespace
from warmside_common.tasks import Tasks, wait_for_event
from warmside_server.ledger import arguments
from warmside_server.ledger.wakeups import LOOK_AGAIN_SECONDS, Wakeups
from warmside_server.postgres.database import Database, Row

_MOST_WAITERS = 1000
_PLACE_LASTS = timedelta(seconds=6)
"""Long enough for a sidecar to give up on a frozen server, and ask another."""
_ACQUIRE = """
    SELECT (held).*, time_left, queued, warmside.within($8) FROM warmside.acquire_lock($1, $2, $3, $4, $5, $6, $7)
"""
_LEAVE = "DELETE FROM warmside.lock_waiters WHERE namespace = $1 AND key = $2 AND request_id = $3"
_GET = "SELECT * FROM warmside.locks WHERE namespace = $1 AND key = $2 AND expires_at > clock_timestamp()"

Name = tuple[str, bytes]


class LockService:
    def __init__(self, database: Database, wakeups: Wakeups, tasks: Tasks) -> None:
        self._database = database
        self._wakeups = wakeups
        self._tasks = tasks

    async def AcquireLock(self, request: pb.AcquireLockRequest) -> pb.AcquireLockResponse:
        name, owner = _name(request), check_key(request.owner, "owner").encode()
        ttl = arguments.lease_of(request.ttl) if request.HasField("ttl") else timedelta(seconds=DEFAULT_LEASE_SECONDS)
        wait, attempt = arguments.wait_of(request.wait), arguments.attempt_id(request.request_id, "request id")
        began, granted = now(), False
        queueing = _PLACE_LASTS if wait else None, _MOST_WAITERS
        try:
            with self._wakeups.listening(attempt) as woken:
                while True:
                    woken.clear()
                    waited, deadline = now() - began, arguments.deadline(self._database)
                    [row] = await self._database.write(_ACQUIRE, *name, owner, attempt, ttl, *queueing, deadline)
                    if granted := row["request_id"] == attempt:
                        return pb.AcquireLockResponse(lock=_lock(row), waited=from_milliseconds(int(1000 * waited)))
                    if waited >= wait:
                        raise _taken(request.key, row)
                    if not row["queued"]:
                        raise Overloaded(f"{_MOST_WAITERS:,} callers are waiting for {request.key!r} already")
                    lapse = row["time_left"].total_seconds() if row["token"] else LOOK_AGAIN_SECONDS
                    await wait_for_event(woken, min(lapse, LOOK_AGAIN_SECONDS, began + wait - now()))
        finally:
            # Only the place is given up, and never a lease: the caller may have got that through another server.
            if wait and not granted:
                await self._tasks.finish(self._leave(name, attempt))

    async def RenewLock(self, request: pb.RenewLockRequest) -> pb.RenewLockResponse:
        ttl = arguments.lease_of(request.ttl) if request.HasField("ttl") else None
        query = "SELECT * FROM warmside.renew_lock($1, $2, $3, $4, $5)"
        if rows := await self._database.write(query, *_name(request), *_holder(request), ttl):
            return pb.RenewLockResponse(lock=_lock(rows[0]))
        raise LockLost(f"{request.owner!r} does not hold the lock {request.key!r} with the token {request.token}")

    async def ReleaseLock(self, request: pb.ReleaseLockRequest) -> pb.ReleaseLockResponse:
        query = "SELECT * FROM warmside.release_lock($1, $2, $3, $4)"
        [(released, successor)] = await self._database.write(query, *_name(request), *_holder(request))
        if successor:
            self._wakeups.wake(successor)
        return pb.ReleaseLockResponse(released=released)

    async def GetLock(self, request: pb.GetLockRequest) -> pb.GetLockResponse:
        rows = await self._database.read(_GET, *_name(request))
        return pb.GetLockResponse(lock=_lock(rows[0]) if rows else None)

    async def _leave(self, name: Name, attempt: str) -> None:
        await self._database.read(_LEAVE, *name, attempt)
        [(successor,)] = await self._database.read("SELECT warmside.first_waiter($1, $2)", *name)
        if successor:
            self._wakeups.wake(successor)


def _name(request: pb.AcquireLockRequest | pb.RenewLockRequest | pb.ReleaseLockRequest | pb.GetLockRequest) -> Name:
    return check_namespace(request.namespace), check_key(request.key).encode()


def _holder(request: pb.RenewLockRequest | pb.ReleaseLockRequest) -> tuple[bytes, int]:
    return check_key(request.owner, "owner").encode(), min(request.token, ANY_VERSION)


def _lock(row: Row) -> pb.Lock:
    return pb.Lock(
        key=row["key"].decode(),
        owner=row["owner"].decode(),
        token=row["token"],
        ttl=row["ttl"],
        acquire_time=row["acquired_at"],
        expire_time=row["expires_at"],
    )


def _taken(key: str, row: Row) -> Conflict:
    if not row["token"]:
        return Conflict(f"others are waiting for the lock {key!r}")
    return Conflict(f"the lock {key!r} is held by {row['owner'].decode()!r}")
