"""LockService: leases with fencing tokens, granted in order."""

from datetime import timedelta
from functools import partial

from warmside.errors import Conflict, LockLost, Overloaded
from warmside.v1 import locks_pb2 as pb
from warmside.wire.clock import now
from warmside.wire.durations import from_milliseconds
from warmside.wire.limits import DEFAULT_LEASE_SECONDS, check_key, check_namespace
from warmside_common.tasks import Tasks, wait_for_event
from warmside_common.withdrawals import Withdrawals, attempt_id
from warmside_server.ledger import arguments
from warmside_server.ledger.wakeups import POLL_SECONDS, Wakeups
from warmside_server.stores.postgres.locks import MAX_WAITERS, LockName, LockStore


class LockService:
    def __init__(self, store: LockStore, wakeups: Wakeups, tasks: Tasks) -> None:
        self._store = store
        self._wakeups = wakeups
        self._tasks = tasks
        self._withdrawals = Withdrawals(tasks)

    async def AcquireLock(self, request: pb.AcquireLockRequest) -> pb.AcquireLockResponse:
        name, owner = _name(request), check_key(request.owner, "owner")
        ttl = arguments.lease_of(request.ttl) if request.HasField("ttl") else timedelta(seconds=DEFAULT_LEASE_SECONDS)
        wait, request_id = arguments.wait_of(request.wait), attempt_id(request.request_id, "request id")
        call_id, began, granted = attempt_id(request.call_id, "call id"), now(), False
        withdraw = partial(self._withdraw, name, call_id)
        try:
            with self._wakeups.listening(request_id) as woken:
                while True:
                    woken.clear()
                    waited = now() - began
                    with self._withdrawals.if_unanswered(withdraw):
                        granted, queued, lock, seconds_left = await self._store.acquire(
                            name, owner, request_id, call_id, ttl, may_queue=wait > 0, cutoff=arguments.cutoff()
                        )
                    if granted:
                        return pb.AcquireLockResponse(lock=lock, waited=from_milliseconds(int(1000 * waited)))
                    if waited >= wait:
                        raise _taken(request.key, lock)
                    if not queued:
                        raise Overloaded(f"{MAX_WAITERS:,} callers are waiting for {request.key!r} already")
                    lapse = seconds_left if lock else POLL_SECONDS
                    await wait_for_event(woken, min(lapse, POLL_SECONDS, began + wait - now()))
        finally:
            # Gives up only the place in the queue, because the caller may have got the lock through another server.
            if wait and not granted:
                await self._tasks.finish(self._leave_queue(name, request_id))

    async def RenewLock(self, request: pb.RenewLockRequest) -> pb.RenewLockResponse:
        ttl = arguments.lease_of(request.ttl) if request.HasField("ttl") else None
        if lock := await self._store.renew(_name(request), check_key(request.owner, "owner"), request.token, ttl):
            return pb.RenewLockResponse(lock=lock)
        raise LockLost(f"{request.owner!r} does not hold the lock {request.key!r} with the token {request.token}")

    async def ReleaseLock(self, request: pb.ReleaseLockRequest) -> pb.ReleaseLockResponse:
        if request.withdrawn_id:
            withdrawn_id = attempt_id(request.withdrawn_id, "request id")
            return pb.ReleaseLockResponse(released=await self._withdraw(_name(request), withdrawn_id))
        name, owner = _name(request), check_key(request.owner, "owner")
        released, successor = await self._store.release(name, owner, request.token)
        if successor:
            self._wakeups.wake(successor)
        return pb.ReleaseLockResponse(released=released)

    async def GetLock(self, request: pb.GetLockRequest) -> pb.GetLockResponse:
        return pb.GetLockResponse(lock=await self._store.get(_name(request)))

    async def _withdraw(self, name: LockName, withdrawn_id: str) -> bool:
        released, successor = await self._store.withdraw(name, withdrawn_id)
        if successor:
            self._wakeups.wake(successor)
        return released

    async def _leave_queue(self, name: LockName, request_id: str) -> None:
        if successor := await self._store.leave_queue(name, request_id):
            self._wakeups.wake(successor)


def _name(request: pb.AcquireLockRequest | pb.RenewLockRequest | pb.ReleaseLockRequest | pb.GetLockRequest) -> LockName:
    return LockName(check_namespace(request.namespace), check_key(request.key).encode())


def _taken(key: str, lock: pb.Lock | None) -> Conflict:
    if lock is None:
        return Conflict(f"others are waiting for the lock {key!r}")
    return Conflict(f"the lock {key!r} is held by {lock.owner!r}")
