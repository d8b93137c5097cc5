"""Locks."""

from __future__ import annotations

import os
import secrets
import socket
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TypeVar

from warmside._arguments import Seconds, lease_duration, token_of, waiting_seconds
from warmside._async.connection import AsyncConnection
from warmside._async.renewal import AsyncRenewal
from warmside.errors import LockLost, OutcomeUnknown, Unavailable
from warmside.ledger_results import Lock
from warmside.v1 import locks_pb2 as pb
from warmside.wire.durations import seconds_in
from warmside.wire.limits import DEFAULT_LEASE_SECONDS, check_key
from warmside.wire.methods import locks as rpc
from warmside.wire.status import may_have_applied

_T = TypeVar("_T")


class AsyncLease:
    """A held lock, which is renewed in the background. As a context manager, it is released at the end.

    Attributes:
        key: The lock's name.
        owner: The holder's name.
        token: The fencing token, which is larger than that of every earlier holder.
        ttl: The seconds that the lock outlives a dead holder.
        acquired_at: When it was taken.
    """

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
        """True as soon as another caller could have the lock, even if no server can be reached."""
        return self._was_taken_away or self._renewer.is_lost

    def check(self) -> None:
        """Check, without contacting the sidecar, that the lock is still held.

        Raises:
            LockLost: It was lost or released.
        """
        if self.lost or self._released:
            raise LockLost(f"the lock {self.key!r} {'has been lost' if self.lost else 'was released'}")

    async def release(self) -> None:
        """Release the lock. In an outage, it is left to expire.

        Raises:
            LockLost: It was not held all the time.
        """
        if self._released or self._renewer.is_inherited:
            return
        try:
            self._released = True
            self._renewer.stop()
            self._was_taken_away = not (await self._connection.write(rpc.RELEASE_LOCK, self._release)).released
        except BaseException as error:
            if isinstance(error, OutcomeUnknown):
                with suppress(Unavailable):
                    await self._connection.repeat(rpc.RELEASE_LOCK, self._release)
            elif may_have_applied(error):
                await self._connection.clean_up(rpc.RELEASE_LOCK, self._release, error)
            if not isinstance(error, Unavailable):
                raise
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
    """The single steps of a lock, with no background renewal: `cache.locks`."""

    def __init__(self, connection: AsyncConnection, namespace: str) -> None:
        self._connection = connection
        self._namespace = namespace

    async def acquire(
        self, key: str, ttl: Seconds = DEFAULT_LEASE_SECONDS, wait: Seconds = 0, *, owner: str | None = None
    ) -> Lock:
        """Take a lock.

        Args:
            key: The lock's name.
            ttl: How long it lasts, from 1 s to a day.
            wait: How long to wait for it.
            owner: The name that others see. The default is the host and the process id.

        Returns:
            The lock, with its owner and token.

        Raises:
            Conflict: The lock did not become free within `wait`.
            Unavailable: Postgres could not be reached in time.
        """
        return await self._acquire(key, ttl, wait, owner, lambda lock, since: lock)

    async def renew(self, key: str, owner: str, token: int, ttl: Seconds | None = None) -> Lock:
        """Restart a lock's TTL.

        Args:
            key: The lock's name.
            owner: The owner that `acquire` returned.
            token: The token that `acquire` returned.
            ttl: A new TTL. The default is the current one.

        Returns:
            The lock.

        Raises:
            LockLost: It has expired or was released.
            Unavailable: Postgres could not be reached in time.
        """
        request = pb.RenewLockRequest(
            namespace=self._namespace,
            key=check_key(key),
            owner=check_key(owner, "owner"),
            token=token_of(token),
            ttl=None if ttl is None else lease_duration(ttl),
        )
        return Lock.from_proto((await self._connection.repeat(rpc.RENEW_LOCK, request)).lock)

    async def release(self, key: str, owner: str, token: int) -> bool:
        """Release a lock.

        Args:
            key: The lock's name.
            owner: The owner that `acquire` returned.
            token: The token that `acquire` returned.

        Returns:
            Whether this owner and token held it. If not, nothing changes.

        Raises:
            OutcomeUnknown: The write got no answer, and may have been applied.
        """
        request = pb.ReleaseLockRequest(
            namespace=self._namespace, key=check_key(key), owner=check_key(owner, "owner"), token=token_of(token)
        )
        return (await self._connection.write(rpc.RELEASE_LOCK, request)).released

    async def get(self, key: str) -> Lock | None:
        """Find out who holds a lock.

        Args:
            key: The lock's name.

        Returns:
            The lock, or None if it is free.

        Raises:
            Unavailable: Postgres could not be reached in time.
        """
        request = pb.GetLockRequest(namespace=self._namespace, key=check_key(key))
        response = await self._connection.read(rpc.GET_LOCK, request)
        return Lock.from_proto(response.lock) if response.HasField("lock") else None

    async def _lease(
        self, key: str, ttl: Seconds, wait: Seconds, owner: str | None, on_lost: Callable[[], object] | None
    ) -> AsyncLease:
        hold = partial(AsyncLease, self._connection, self._namespace, on_lost=on_lost)
        return await self._acquire(key, ttl, wait, owner, hold)

    async def _acquire(
        self, key: str, ttl: Seconds, wait: Seconds, owner: str | None, hold: Callable[[Lock, float], _T]
    ) -> _T:
        """`hold` gets the lock, and a time on this host's clock before which its lease did not begin."""
        request = pb.AcquireLockRequest(
            namespace=self._namespace,
            key=check_key(key),
            owner=f"{ascii(socket.gethostname())[1:-1]}:{os.getpid()}" if owner is None else check_key(owner, "owner"),
            ttl=lease_duration(ttl),
            request_id=secrets.token_hex(16),
        )
        try:
            response, sent = await self._connection.wait_for(rpc.ACQUIRE_LOCK, request, waiting_seconds(wait))
            return hold(Lock.from_proto(response.lock), sent + seconds_in(response.waited))
        except BaseException as error:
            if may_have_applied(error):
                withdrawal = pb.ReleaseLockRequest(namespace=self._namespace, key=key, withdrawn_id=request.request_id)
                await self._connection.clean_up(rpc.RELEASE_LOCK, withdrawal, error)
            raise
