"""Locks."""

from __future__ import annotations

import os
import secrets
import socket
from collections.abc import Callable
from contextlib import suppress

from warmside._arguments import Seconds, lease_duration, token_of, waiting_seconds
from warmside._async.connection import AsyncConnection
from warmside._async.renewal import AsyncRenewal
from warmside.errors import LockLost, OutcomeUnknown, Unavailable
from warmside.ledger_results import Lock
from warmside.v1 import locks_pb2 as pb
from warmside.wire.durations import seconds_in
from warmside.wire.limits import DEFAULT_LEASE_SECONDS, check_key
from warmside.wire.methods import locks as rpc


class AsyncLease:
    """A lock that is renewed in the background until it is released."""

    def __init__(
        self,
        connection: AsyncConnection,
        namespace: str,
        lock: Lock,
        since: float,
        on_lost: Callable[[], object] | None,
    ) -> None:
        self.key, self.owner, self.token = lock.key, lock.owner, lock.token
        self.ttl, self.acquired_at = lock.ttl, lock.acquired_at
        self._connection = connection
        self._release = pb.ReleaseLockRequest(namespace=namespace, key=lock.key, owner=lock.owner, token=lock.token)
        renewal = pb.RenewLockRequest(namespace=namespace, key=lock.key, owner=lock.owner, token=lock.token)
        self._renewer = AsyncRenewal(connection, rpc.RENEW_LOCK, renewal, lock.ttl, since=since, on_lost=on_lost)
        self._released = self._was_taken_away = False

    @property
    def lost(self) -> bool:
        """True from the moment at which somebody else could have the lock, even if no server has said so."""
        return self._was_taken_away or self._renewer.is_lost

    def check(self) -> None:
        if self.lost or self._released:
            raise LockLost(f"the lock {self.key!r} {'has been lost' if self.lost else 'was released'}")

    async def release(self) -> None:
        """Raises `LockLost` if the lock was not held all the time. In an outage, it is left to run out."""
        if self._released or self._renewer.is_inherited:
            return
        self._released = True
        self._renewer.stop()
        with suppress(Unavailable):
            try:
                self._was_taken_away = not (await self._connection.write(rpc.RELEASE_LOCK, self._release)).released
            except OutcomeUnknown:
                await self._connection.repeat(rpc.RELEASE_LOCK, self._release)
        if self.lost:
            self.check()

    async def __aenter__(self) -> AsyncLease:
        return self

    async def __aexit__(self, kind: object, *details: object) -> None:
        try:
            await self.release()
        except LockLost:
            if kind is None:
                raise


class AsyncLocks:
    """The single steps, for holders that keep no process: nothing is renewed for them."""

    def __init__(self, connection: AsyncConnection, namespace: str) -> None:
        self._connection = connection
        self._namespace = namespace

    async def acquire(
        self, key: str, ttl: Seconds = DEFAULT_LEASE_SECONDS, wait: Seconds = 0, *, owner: str | None = None
    ) -> Lock:
        """Take a lock, or raise `Conflict` if it is not this caller's turn within `wait`."""
        return (await self._acquire(key, ttl, wait, owner))[0]

    async def renew(self, key: str, owner: str, token: int, ttl: Seconds | None = None) -> Lock:
        """Start the TTL again, or raise `LockLost`."""
        request = pb.RenewLockRequest(
            namespace=self._namespace,
            key=check_key(key),
            owner=check_key(owner, "owner"),
            token=token_of(token),
            ttl=None if ttl is None else lease_duration(ttl),
        )
        return Lock.from_proto((await self._connection.repeat(rpc.RENEW_LOCK, request)).lock)

    async def release(self, key: str, owner: str, token: int) -> bool:
        """Say whether that was the holder. For anybody else it does nothing."""
        request = pb.ReleaseLockRequest(
            namespace=self._namespace, key=check_key(key), owner=check_key(owner, "owner"), token=token_of(token)
        )
        return (await self._connection.write(rpc.RELEASE_LOCK, request)).released

    async def get(self, key: str) -> Lock | None:
        request = pb.GetLockRequest(namespace=self._namespace, key=check_key(key))
        response = await self._connection.read(rpc.GET_LOCK, request)
        return Lock.from_proto(response.lock) if response.HasField("lock") else None

    async def _lease(
        self, key: str, ttl: Seconds, wait: Seconds, owner: str | None, on_lost: Callable[[], object] | None
    ) -> AsyncLease:
        return AsyncLease(self._connection, self._namespace, *await self._acquire(key, ttl, wait, owner), on_lost)

    async def _acquire(self, key: str, ttl: Seconds, wait: Seconds, owner: str | None) -> tuple[Lock, float]:
        """The lock, and a time on this host's clock before which its lease did not begin."""
        request = pb.AcquireLockRequest(
            namespace=self._namespace,
            key=check_key(key),
            owner=f"{ascii(socket.gethostname())[1:-1]}:{os.getpid()}" if owner is None else check_key(owner, "owner"),
            ttl=lease_duration(ttl),
            request_id=secrets.token_hex(16),
        )
        response, sent = await self._connection.wait_for(rpc.ACQUIRE_LOCK, request, waiting_seconds(wait))
        return Lock.from_proto(response.lock), sent + seconds_in(response.waited)
