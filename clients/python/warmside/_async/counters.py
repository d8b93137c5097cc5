"""Counters."""

from __future__ import annotations

import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from warmside._arguments import Seconds, duration, whole_number
from warmside._async.connection import AsyncConnection
from warmside._transport.unknown_outcome import may_have_applied
from warmside.errors import Error, InvalidArgument
from warmside.ledger_results import Counter
from warmside.v1 import counters_pb2 as pb
from warmside.wire.limits import MAX_COUNT, check_key
from warmside.wire.methods import counters as rpc

_RECEIPT_MARGIN_SECONDS = 600
"""How long after a call's deadline the server still recognises a retry."""


class AsyncCounters:
    """Counters and quotas in Postgres: `cache.counters`."""

    def __init__(self, connection: AsyncConnection, namespace: str) -> None:
        self._connection = connection
        self._namespace = namespace

    async def increment(
        self,
        key: str,
        by: int = 1,
        limit: int | None = None,
        ttl: Seconds | None = None,
        *,
        request_id: str | None = None,
    ) -> Counter:
        """Like the client's `increment`, and also tell when the counter resets.

        Args:
            key: The counter's name.
            by: The amount to add.
            limit: The highest count that is allowed.
            ttl: The length of the window, which starts with the first increment.
            request_id: Calls with the same id count once, for a day.

        Returns:
            The counter.

        Raises:
            LimitReached: The count would exceed `limit`.
            OutcomeUnknown: The write got no answer, and may have been applied.
            RequestMismatch: `request_id` was used for another change.
        """
        request = pb.IncrementRequest(
            namespace=self._namespace,
            key=check_key(key),
            by=whole_number(by, "by", MAX_COUNT, minimum=1),
            limit=None if limit is None else whole_number(limit, "a limit", MAX_COUNT),
            ttl=None if ttl is None else duration(ttl),
            receipt=self._receipt(request_id),
        )
        response = await self._connection.repeat(rpc.INCREMENT, request)
        return Counter.from_proto(response.counter, response.replayed)

    @asynccontextmanager
    async def charge(
        self,
        key: str,
        by: int = 1,
        limit: int | None = None,
        ttl: Seconds | None = None,
        *,
        request_id: str | None = None,
    ) -> AsyncIterator[int]:
        """A context manager that increments, and refunds that increment if its block raises.

        Args:
            key: The counter's name.
            by: The amount to add.
            limit: The highest count that is allowed.
            ttl: The length of the window, which starts with the first increment.
            request_id: Calls with the same id count once, for a day. A replayed increment is not refunded.

        Yields:
            The new count.

        Raises:
            LimitReached: The count would exceed `limit`.
            OutcomeUnknown: The write got no answer, and may have been applied.
            RequestMismatch: `request_id` was used for another change.
        """
        own_id, is_ours = secrets.token_hex(16) if request_id is None else request_id, request_id is None
        counted = False
        try:
            counter = await self.increment(key, by, limit, ttl, request_id=own_id)
            counted = is_ours or not counter.replayed
            yield counter.count
        except BaseException as error:
            if counted or (is_ours and may_have_applied(error)):
                with suppress(Error):  # In an outage the charge stays.
                    await self.refund(key, of=own_id)
            raise

    async def get(self, key: str) -> Counter:
        """Read a counter.

        Args:
            key: The counter's name.

        Returns:
            The counter. One that was never used is at 0.

        Raises:
            Unavailable: Postgres could not be reached in time.
        """
        request = pb.GetCounterRequest(namespace=self._namespace, key=check_key(key))
        return Counter.from_proto((await self._connection.read(rpc.GET_COUNTER, request)).counter)

    async def refund(
        self, key: str, by: int | None = None, *, of: str | None = None, request_id: str | None = None
    ) -> int:
        """Subtract from a counter, but never below 0.

        Args:
            key: The counter's name.
            by: The amount. The default is 1.
            of: Instead of `by`, the request id of the increment to undo.
            request_id: Calls with the same id count once, for a day.

        Returns:
            The new count.

        Raises:
            OutcomeUnknown: The write got no answer, and may have been applied.
            RequestMismatch: `request_id` was used for another change.
        """
        request = pb.RefundRequest(namespace=self._namespace, key=check_key(key), receipt=self._receipt(request_id))
        if of is None:
            request.by = 1 if by is None else whole_number(by, "by", MAX_COUNT, minimum=1)
        elif by is None:
            request.increment_id = check_key(of, "request id")
        else:
            raise InvalidArgument("give by or of, not both")
        return (await self._connection.repeat(rpc.REFUND, request)).counter.count

    async def reset(self, key: str) -> None:
        """Set a counter to 0, and end its window.

        Args:
            key: The counter's name.

        Raises:
            OutcomeUnknown: The write got no answer, and may have been applied.
        """
        request = pb.ResetCounterRequest(namespace=self._namespace, key=check_key(key), receipt=self._receipt(None))
        await self._connection.repeat(rpc.RESET_COUNTER, request)

    def _receipt(self, request_id: str | None) -> pb.Receipt:
        if request_id is not None:
            return pb.Receipt(request_id=check_key(request_id, "request id"))
        kept = duration(self._connection.timeout + _RECEIPT_MARGIN_SECONDS)
        return pb.Receipt(request_id=secrets.token_hex(16), keep_for=kept)
