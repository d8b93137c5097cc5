# Generated from _async/ledger.py by `make generate`. Do not edit.
"""The client's calls for locks, idempotency and counters. None of them falls back: without Postgres they raise."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

from warmside import _blocking_io as io
from warmside._arguments import Seconds
from warmside._sync.connection import Connection
from warmside.errors import InvalidArgument
from warmside.wire.limits import DEFAULT_LEASE_SECONDS

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from warmside._sync.counters import Counters
    from warmside._sync.idempotency import Idempotency, OnceOptions
    from warmside._sync.locks import Lease, Locks
    from warmside.ledger_results import Once

T = TypeVar("T")


class Ledger:
    _connection: Connection
    namespace: str
    locks: Locks
    idempotency: Idempotency
    counters: Counters

    @io.opener
    def lock(
        self,
        key: str,
        ttl: Seconds = DEFAULT_LEASE_SECONDS,
        wait: Seconds = 0,
        *,
        owner: str | None = None,
        on_lost: Callable[[], object] | None = None,
    ) -> Lease:
        """Take a lock, and renew it in the background until it is released.

        Args:
            key: The lock's name.
            ttl: How long the lock outlives a dead holder, from 1 s to a day.
            wait: How long to wait for it. Waiters are served in order.
            owner: The name that others see. The default is the host and the process id.
            on_lost: Called if the lock is lost.

        Returns:
            The lease. As a context manager, it releases the lock, and raises `LockLost` if that was lost.

        Raises:
            Conflict: The lock did not become free within `wait`.
            Unavailable: Postgres could not be reached in time.
        """
        return self.locks._lease(key, ttl, wait, owner, on_lost)

    def run_once(
        self,
        key: str,
        function: Callable[[], io.Outcome[T]],
        scope: str = "",
        owner: str = "",
        request: Any = None,
        *,
        codec: Any = None,
        **options: Unpack[OnceOptions],
    ) -> T:
        """Run a function once for an idempotency key, and replay its result for retries.

        Args:
            key: The idempotency key.
            function: Does the work. If it raises, the key is free again, except that a cancellation, a timeout or
                `OutcomeUnknown` blocks it. The counters that it changes count once, however often it is retried.
            scope: The kind of operation, as part of the record's name.
            owner: The user, as part of the record's name.
            request: The request's data. A retry must have the same.
            codec: A type or a `Codec` for the result. The default is the return annotation.
            **options: Any of `OnceOptions`.

        Returns:
            The function's result, from this call or from the first.

        Raises:
            Conflict: Another caller is running it, or its result could not be stored.
            Blocked: An earlier worker died, timed out or was cancelled, and may have done the work.
            Released: The key was released with `remember=True`.
            RequestMismatch: The key was used for another request.
            InvalidArgument: The request has no stable form.
            OutcomeUnknown: The function has run, but its result may not be recorded.
            Damaged: The stored response no longer has its digest.
        """
        return (self.run_once_result(key, function, scope, owner, request, codec=codec, **options)).value

    def run_once_result(
        self,
        key: str,
        function: Callable[[], io.Outcome[T]],
        scope: str = "",
        owner: str = "",
        request: Any = None,
        *,
        codec: Any = None,
        **options: Unpack[OnceOptions],
    ) -> Once[T]:
        """Like `run_once`, and also tell whether the result was replayed.

        Args:
            key: The idempotency key.
            function: Does the work. If it raises, the key is free again, except that a cancellation, a timeout or
                `OutcomeUnknown` blocks it. The counters that it changes count once, however often it is retried.
            scope: The kind of operation, as part of the record's name.
            owner: The user, as part of the record's name.
            request: The request's data. A retry must have the same.
            codec: A type or a `Codec` for the result. The default is the return annotation.
            **options: Any of `OnceOptions`.

        Returns:
            The result, with its record.

        Raises:
            Error: As for `run_once`.
        """
        from warmside._compute.results.annotations import return_type
        from warmside._compute.results.converter import Converter

        if "resume" in options:
            raise InvalidArgument("run_once cannot resume a reservation, because the function would run twice")
        converter = Converter(codec or return_type(function))
        reservation = self.idempotency.reserve(key, scope=scope, owner=owner, request=request, **options)
        lease = options.get("lease", DEFAULT_LEASE_SECONDS)
        return self.idempotency._run(reservation, function, converter, lease)

    def increment(
        self,
        key: str,
        by: int = 1,
        limit: int | None = None,
        ttl: Seconds | None = None,
        *,
        request_id: str | None = None,
    ) -> int:
        """Add to a counter in Postgres.

        Args:
            key: The counter's name.
            by: The amount to add.
            limit: The highest count that is allowed.
            ttl: The length of the window, which starts with the first increment. By default it has no end.
            request_id: Calls with the same id count once, for a day.

        Returns:
            The new count.

        Raises:
            LimitReached: The count would exceed `limit`, so nothing was added. Its `retry_after` is the rest of the
                window, or None if there is no window or it has no end.
            OutcomeUnknown: The write got no answer, and may have been applied.
            RequestMismatch: `request_id` was used for another change.
            Conflict: This is inside `run_once`, and a later attempt has taken over.
        """
        return (self.counters.increment(key, by, limit, ttl, request_id=request_id)).count
