# Generated from _async/claim.py by `make generate`. Do not edit.
"""One Claim stream: computes, stores and releases the keys that it wins."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from warmside import _blocking_io as io
from warmside._arguments import item_batches
from warmside._sync.connection import Connection
from warmside._compute.plan import Plan, warn_not_stored
from warmside._compute.reentry import Computation
from warmside.errors import Error, InvalidArgument, Unavailable
from warmside.v1 import compute_pb2 as pb
from warmside.v1.entry_pb2 import Item
from warmside.v1.values_pb2 import SetManyRequest
from warmside.wire.clock import now
from warmside.wire.limits import MIB
from warmside.wire.method import Response, Unary
from warmside.wire.methods import compute as rpc
from warmside.wire.methods import values as values_rpc

_KEEPALIVE_SECONDS = 1.0

BatchFunction = Callable[[list[str]], Any]
_Message = TypeVar("_Message", SetManyRequest, pb.ReleaseRequest)


def call(function: BatchFunction, keys: list[str]) -> dict[str, Any]:
    """The function's results for those keys. It may leave some out."""
    results = io.outcome(function(list(keys)))
    if isinstance(results, (list, tuple)) and len(results) == len(keys):
        return dict(zip(keys, results, strict=True))
    if not isinstance(results, Mapping):
        raise InvalidArgument("a batch function returns a mapping by key, or a list with one result for each key")
    return {key: results[key] for key in keys if key in results}


class Claim:
    """The claims last until everyone who shares this has closed it."""

    def __init__(
        self,
        connection: Connection,
        plan: Plan,
        namespace: str,
        stream: io.Stream[pb.ClaimRequest, pb.ClaimResponse],
        timeout: float,
        first_due: float,
    ) -> None:
        self._connection = connection
        self._plan = plan
        self._namespace = namespace
        self._stream = stream
        self._timeout = timeout
        self._first_due = first_due
        self._token = 0
        self._users = [None]  # A list and not a count, because threads can change a list without a lock.

    @classmethod
    def open(
        cls,
        connection: Connection,
        plan: Plan,
        namespace: str,
        keys: list[str],
        rejected: dict[str, int],
        timeout: float,
    ) -> "Claim":
        due = now() + timeout
        stream = connection.open(rpc.CLAIM, plan.claim(namespace, keys, rejected), due, may_wait=True)
        return cls(connection, plan, namespace, stream, timeout, due)

    def share(self) -> None:
        self._users.append(None)

    def close(self) -> None:
        self._users.pop()
        if not self._users:
            self._stream.cancel()

    def verdicts(self) -> list[pb.Verdict]:
        timeout = self._timeout + _KEEPALIVE_SECONDS if self._token else self._first_due - now()
        if (response := self._connection.receive(self._stream, timeout)) is None:
            raise Unavailable("the claim ended before its verdicts")
        self._token = response.token
        return list(response.verdicts)

    def compute(self, function: BatchFunction, keys: list[str]) -> tuple[dict[str, Any], float]:
        """The results, and the seconds that each took."""
        with Computation(self._namespace, keys):
            started = now()
            return call(function, keys), (now() - started) / len(keys)

    def store(self, results: dict[str, Any], seconds: float) -> tuple[set[str], list[str]]:
        """Return the keys that were stored, and those that `store_if` refused. It raises nothing."""
        items: list[Item] = []
        refused: list[str] = []
        for key, result in results.items():
            try:
                item = self._plan.item(key, result, self._token, seconds)
            except Exception as error:
                warn_not_stored([key], error)
            else:
                refused.append(key) if item is None else items.append(item)
        stored: set[str] = set()
        for batch in item_batches(items):
            request = SetManyRequest(namespace=self._namespace, items=batch)
            try:
                response = self._ask(values_rpc.SET_MANY, request)
            except Error as error:
                warn_not_stored([item.key for item in batch], error)
            else:
                stored.update(item.key for item, result in zip(batch, response.results, strict=True) if result.stored)
        return stored, refused

    def release(self, keys: list[str], failure: str) -> set[str]:
        """Pass failed keys to the next waiter, after any cooldown. Return those not known to be invalidated."""
        return self._release(keys, cooldown=self._plan.cooldown, reason=failure)

    def give_up(self, keys: list[str]) -> None:
        self._release(keys)

    def offer(self, keys: list[str]) -> set[str]:
        """Pass the keys to a waiter, if there is one. Return those that this claim may still have had."""
        return self._release(keys, only_to_waiter=True)

    def _release(self, keys: list[str], **terms: Any) -> set[str]:
        request = pb.ReleaseRequest(namespace=self._namespace, keys=keys, token=self._token, **terms)
        try:
            return set((self._ask(rpc.RELEASE, request)).released_keys)
        except Error:
            return set(keys)

    def _ask(self, method: Unary[_Message, Response], request: _Message) -> Response:
        """Write with a short timeout. The claim makes the write safe to retry.

        A failure does not open the breaker, because the write may only be waiting for a dead host.
        """
        return self._connection.read(method, request, self._timeout + request.ByteSize() / MIB)
