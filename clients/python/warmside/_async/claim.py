"""One Claim stream: computes, stores and releases the keys that it wins."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, TypeVar

from warmside import _asyncio_io as io
from warmside._arguments import item_batches
from warmside._async.connection import AsyncConnection
from warmside._async.retries import pauses
from warmside._compute.plan import Plan, warn_not_stored
from warmside._compute.reentry import Computation
from warmside.errors import Error, InvalidArgument, Overloaded, Unavailable
from warmside.v1 import compute_pb2 as pb
from warmside.v1.entry_pb2 import Item
from warmside.v1.values_pb2 import SetManyRequest, SetManyResponse
from warmside.wire.clock import now
from warmside.wire.limits import MIB
from warmside.wire.method import Response, Unary
from warmside.wire.methods import compute as rpc
from warmside.wire.methods import values as values_rpc

_KEEPALIVE_SECONDS = 1.0
_GIVE_UP_SECONDS = 0.2
_GRANTS = (pb.VERDICT_KIND_COMPUTE, pb.VERDICT_KIND_REVALIDATE)

BatchFunction = Callable[[list[str]], Any]
_Message = TypeVar("_Message", SetManyRequest, pb.ReleaseRequest)


async def call(function: BatchFunction, keys: list[str]) -> dict[str, Any]:
    """The function's results for those keys. It may leave some out."""
    results = await io.outcome(function(list(keys)))
    if isinstance(results, (list, tuple)) and len(results) == len(keys):
        return dict(zip(keys, results, strict=True))
    if not isinstance(results, Mapping):
        raise InvalidArgument("a batch function returns a mapping by key, or a list with one result for each key")
    return {key: results[key] for key in keys if key in results}


class AsyncClaim:
    """The claims last until everyone who shares this has closed it.

    A caller may also compute a key that it has not claimed. That result is not stored, and there is nothing to release.
    """

    def __init__(self, connection: AsyncConnection, plan: Plan, namespace: str, timeout: float) -> None:
        self.plan = plan
        self._connection = connection
        self._namespace = namespace
        self._timeout = timeout
        self._stream: io.Stream[pb.ClaimRequest, pb.ClaimResponse] | None = None
        self._first_due = 0.0
        self._token = 0
        self._claimed: set[str] = set()
        self._users = [None]  # A list and not a count, because threads can change a list without a lock.

    @property
    def is_open(self) -> bool:
        return self._stream is not None

    async def open(self, request: pb.ClaimRequest) -> None:
        self._token, self._first_due = 0, now() + self._timeout
        self._stream = await self._connection.open(rpc.CLAIM, request, self._first_due, may_wait=True)

    def hang_up(self) -> None:
        stream, self._stream = self._stream, None
        if stream:
            stream.cancel()

    def share(self) -> None:
        self._users.append(None)

    def close(self) -> None:
        self._users.pop()
        if not self._users:
            self.hang_up()

    async def receive(self) -> pb.ClaimResponse:
        timeout = self._timeout + _KEEPALIVE_SECONDS if self._token else self._first_due - now()
        if not self._stream or (response := await self._connection.receive(self._stream, timeout)) is None:
            raise Unavailable("the claim ended before its verdicts")
        self._token = response.token
        self._claimed.update(each.key for each in response.verdicts if each.kind in _GRANTS and not each.unclaimed)
        return response

    async def compute(self, function: BatchFunction, keys: list[str]) -> tuple[dict[str, Any], float]:
        """The results, and the seconds that each took."""
        try:
            with Computation(self._namespace, keys):
                started = now()
                return await call(function, keys), (now() - started) / len(keys)
        except io.CANCELLATIONS:
            await self.give_up(keys)
            raise

    async def store(self, results: dict[str, Any], seconds: float) -> tuple[set[str], list[str]]:
        """Return the keys that were stored, and those that `store_if` refused. It raises nothing."""
        items: list[Item] = []
        refused: list[str] = []
        unstorable: list[str] = []
        for key, result in results.items():
            try:
                if not self.plan.wants(result):
                    refused.append(key)
                elif key in self._claimed:
                    items.append(self.plan.item(key, result, self._token, seconds))
            except Exception as error:
                warn_not_stored([key], error)
                unstorable.append(key)
        stored: set[str] = set()
        for batch in item_batches(items):
            keys = [item.key for item in batch]
            try:
                response = await self._set(SetManyRequest(namespace=self._namespace, items=batch))
            except Error as error:
                warn_not_stored(keys, error)
                if not isinstance(error, (Unavailable, Overloaded)):  # After those, the next result may be stored.
                    unstorable += keys
            else:
                stored.update(key for key, result in zip(keys, response.results, strict=True) if result.stored)
        if unstorable:
            await self.release_unstorable(unstorable)
        return stored, refused

    async def release(self, keys: list[str], failure: str) -> set[str]:
        """Pass failed keys to the next waiter, after any cooldown. Return those not known to be invalidated."""
        return await self._release(keys, cooldown=self.plan.cooldown, reason=failure)

    async def release_unstorable(self, keys: list[str]) -> None:
        """Let all waiters compute, because waiting for another result would not help them."""
        await self._release(keys, cause=pb.RELEASE_CAUSE_UNSTORABLE)

    async def give_up(self, keys: list[str]) -> None:
        """Pass the keys to the next waiter. Unlike the end of the stream, this does not count as a failure."""
        await self._release(keys, _GIVE_UP_SECONDS, cause=pb.RELEASE_CAUSE_ABANDONED)

    async def offer(self, keys: list[str]) -> set[str]:
        """Pass the keys to a waiter, if there is one. Return those that this claim may still have had."""
        return await self._release(keys, only_to_waiter=True)

    async def _release(self, keys: list[str], timeout: float | None = None, **terms: Any) -> set[str]:
        if claimed := self._claimed.intersection(keys):
            request = pb.ReleaseRequest(namespace=self._namespace, keys=claimed, token=self._token, **terms)
            with suppress(Error):
                response = await self._ask(rpc.RELEASE, request, timeout)
                return set(keys) - claimed.difference(response.released_keys)
        return set(keys)

    async def _set(self, request: SetManyRequest) -> SetManyResponse:
        """It tries again after an overload, which costs less than another computation."""
        for pause in pauses(now() + self._timeout):
            with suppress(Overloaded):
                return await self._ask(values_rpc.SET_MANY, request)
            await io.sleep(pause)
        return await self._ask(values_rpc.SET_MANY, request)

    async def _ask(
        self, method: Unary[_Message, Response], request: _Message, timeout: float | None = None
    ) -> Response:
        """Write with a short timeout. The claim makes the write safe to retry.

        A failure does not open the breaker, because the write may only be waiting for a dead host.
        """
        return await self._connection.read(method, request, timeout or self._timeout + request.ByteSize() / MIB)
