"""Counters."""

from __future__ import annotations

import secrets
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress
from contextvars import ContextVar
from types import MappingProxyType
from typing import NamedTuple

from warmside._arguments import Seconds, duration, whole_number
from warmside._async.connection import AsyncConnection
from warmside._attempts import current_attempt
from warmside.errors import Conflict, Error, InvalidArgument
from warmside.ledger_results import Counter
from warmside.v1 import counters_pb2 as pb
from warmside.wire.limits import MAX_COUNT, check_key
from warmside.wire.methods import counters as rpc
from warmside.wire.status import may_have_applied

_RECEIPT_MARGIN_SECONDS = 600
"""How long after a call's deadline the server still recognises a retry."""
_INCREMENTS_KEPT = 32


class _LastIncrement(NamedTuple):
    window: int = 0
    attempt: str = ""


_last_increments: ContextVar[Mapping[tuple[object, str], _LastIncrement]] = ContextVar(
    "warmside_increments", default=MappingProxyType({})
)
"""This thread's or task's last increment, by client and key. A refund by amount is taken to mean that one."""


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
            Conflict: This is inside `run_once`, and a later attempt has taken over.
        """
        return await self._increment(key, by, limit, ttl, self._receipt(request_id))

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
            request_id: Calls with the same id count once, for a day. An id that two calls have used is not refunded.

        Yields:
            The new count.

        Raises:
            LimitReached: The count would exceed `limit`.
            OutcomeUnknown: The write got no answer, and may have been applied.
            RequestMismatch: `request_id` was used for another change.
            Conflict: This is inside `run_once`, and a later attempt has taken over.
        """
        receipt, counted = self._receipt(request_id), False
        if request_id is None:  # Keep it for a day, because the refund needs it after the block.
            receipt.ClearField("keep_for")
        try:
            counter = await self._increment(key, by, limit, ttl, receipt)
            counted = True
            yield counter.count
        except BaseException as error:
            if counted or may_have_applied(error):
                refund = pb.RefundRequest(
                    namespace=self._namespace,
                    key=key,
                    increment_id=receipt.request_id or receipt.call_id,
                    only_call_id=receipt.call_id,
                    receipt=self._receipt(None),
                )
                if counted and isinstance(error, Exception | GeneratorExit):
                    with suppress(Error):  # In an outage the charge stays.
                        await self._connection.settle(rpc.REFUND, refund)
                else:
                    await self._connection.clean_up(rpc.REFUND, refund, error)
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
        self,
        key: str,
        by: int | None = None,
        *,
        of: str | None = None,
        window: int | None = None,
        request_id: str | None = None,
    ) -> int:
        """Subtract from a counter, but never below 0, and never from a later window than the increment's.

        If a window of the counter has recently ended, an amount alone could mean that one or the current one. It then
        means the window of the last increment that this thread or task made through this client.

        Args:
            key: The counter's name.
            by: The amount. The default is 1.
            of: Instead of `by`, the request id of the increment to undo.
            window: With `by`, the `window` that `counters.increment` returned.
            request_id: Calls with the same id count once, for a day.

        Returns:
            The new count.

        Raises:
            OutcomeUnknown: The write got no answer, and may have been applied.
            RequestMismatch: `request_id` was used for another change.
            Conflict: It could mean two windows, and there is no such increment to decide. Or this is inside `run_once`,
                and a later attempt has taken over.
        """
        request = pb.RefundRequest(namespace=self._namespace, key=check_key(key), receipt=self._receipt(request_id))
        last = _last_increments.get().get((self, key), _LastIncrement())
        if of is None:
            if last.attempt and not request.receipt.attempt:  # It undoes a part of that attempt, for the retry to redo.
                request.receipt.attempt = last.attempt
                self._remember(key, last._replace(attempt=""))
            request.by = 1 if by is None else whole_number(by, "by", MAX_COUNT, minimum=1)
            request.window = 0 if window is None else whole_number(window, "a window", MAX_COUNT, minimum=1)
        elif by is None and window is None:
            request.increment_id = check_key(of, "request id")
        else:
            raise InvalidArgument("give of alone, without by or window")
        try:
            return (await self._connection.repeat(rpc.REFUND, request)).counter.count
        except Conflict:
            if not (of is None and window is None and last.window):
                raise
        request.window = last.window
        return (await self._connection.repeat(rpc.REFUND, request)).counter.count

    async def reset(self, key: str) -> None:
        """Set a counter to 0, and end its window.

        Args:
            key: The counter's name.

        Raises:
            OutcomeUnknown: The write got no answer, and may have been applied.
            Conflict: This is inside `run_once`, and a later attempt has taken over.
        """
        request = pb.ResetCounterRequest(namespace=self._namespace, key=check_key(key), receipt=self._receipt(None))
        await self._connection.repeat(rpc.RESET_COUNTER, request)

    async def _increment(
        self, key: str, by: int, limit: int | None, ttl: Seconds | None, receipt: pb.Receipt
    ) -> Counter:
        request = pb.IncrementRequest(
            namespace=self._namespace,
            key=check_key(key),
            by=whole_number(by, "by", MAX_COUNT, minimum=1),
            limit=None if limit is None else whole_number(limit, "a limit", MAX_COUNT),
            ttl=None if ttl is None else duration(ttl),
            receipt=receipt,
        )
        response = await self._connection.repeat(rpc.INCREMENT, request)
        self._remember(key, _LastIncrement(response.counter.window, receipt.attempt))
        return Counter.from_proto(response.counter, response.replayed)

    def _remember(self, key: str, increment: _LastIncrement) -> None:
        others = [each for each in _last_increments.get().items() if each[0] != (self, key)]
        _last_increments.set(dict([*others, ((self, key), increment)][-_INCREMENTS_KEPT:]))

    def _receipt(self, request_id: str | None) -> pb.Receipt:
        receipt = pb.Receipt(call_id=secrets.token_hex(16), attempt=current_attempt())
        if request_id is None:
            receipt.keep_for.CopyFrom(duration(self._connection.timeout + _RECEIPT_MARGIN_SECONDS))
        else:
            receipt.request_id = check_key(request_id, "request id")
        return receipt
