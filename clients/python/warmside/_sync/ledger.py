# Generated from _async/ledger.py by `make generate`. Do not edit.
"""The client's calls that must never happen twice. None of them falls back: without Postgres they raise."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

from warmside import _blocking_io as io
from warmside._arguments import Seconds
from warmside._sync.connection import Connection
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
        """Take a lock, or raise `Conflict` if it is not this caller's turn within `wait`.

        It is renewed in the background. If it is lost, `on_lost` is called, and leaving the block raises `LockLost`.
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
        """The function's result or, if some caller has run it under this name before, that one's.

        Raises `Conflict` while another caller runs it, and `RequestMismatch` if the name had another request.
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
        """`run_once`, telling also whether the result was replayed."""
        from warmside._compute.codecs import Converter, return_type

        annotated = return_type(function)
        reservation = self.idempotency.reserve(key, scope=scope, owner=owner, request=request, **options)
        lease = options.get("lease", DEFAULT_LEASE_SECONDS)
        return self.idempotency._run(reservation, function, Converter(codec or annotated), lease)

    def increment(
        self,
        key: str,
        by: int = 1,
        limit: int | None = None,
        ttl: Seconds | None = None,
        *,
        request_id: str | None = None,
    ) -> int:
        """Add to a counter, and return the new count, or raise `LimitReached` with `retry_after`.

        The TTL starts with the first increment. Calls with one `request_id` count once, for a day.
        """
        return (self.counters.increment(key, by, limit, ttl, request_id=request_id)).count
