"""ValueService, as both server and sidecar offer it: checks and translation, over a backend."""

from collections.abc import AsyncGenerator, Iterable, Sequence
from contextlib import aclosing
from typing import NamedTuple, Protocol

import grpc

from warmside.errors import InvalidArgument
from warmside.v1 import link_pb2 as link
from warmside.v1 import values_pb2 as pb
from warmside.v1.entry_pb2 import TIER_MEMORY, Entry, Item
from warmside.wire import limits, values
from warmside.wire.clock import now
from warmside.wire.durations import seconds_in
from warmside.wire.limits import check_batch, check_key, check_keys, check_namespace
from warmside_common.metrics.tally import MISS, ReadTally
from warmside_common.rpc.router import add_service, seconds_left, streaming, unary

_DEFAULT_MOST_USED = 10
_NO_TIME = 1e-9
MOST_HIT_BYTES = 8 * limits.MIB
"""With this much from memory, the other keys are deferred. Below it, a reply has room for a full batch beside it."""


class Reading(NamedTuple):
    entries: list[Entry]
    deferred: list[str]
    """The keys for which there was no room. Any others are misses."""

    @classmethod
    def of_fetch(cls, request: link.FetchRequest, response: link.FetchResponse) -> "Reading":
        entries = [fetched.entry for fetched in response.results if fetched.HasField("entry")]
        return cls(entries, [key for key, got in zip(request.keys, response.results, strict=True) if got.deferred])


class Hits(NamedTuple):
    """What memory had of some keys."""

    encoded: bytes
    """A GetManyResponse with their entries. With one, it is a GetResponse as well."""
    found: int
    computations: Sequence[tuple[float, ...]]
    """The seconds and the cost of each that records them."""
    others: Sequence[str]


class _Write(Protocol):
    namespace: str
    fencing_token: int


class ValueBackend(Protocol):
    """Gets only checked arguments, with their defaults filled in."""

    def from_memory(self, namespace: str, keys: Sequence[str]) -> Hits:
        """These keys alone are unchecked, for one that is found is sound."""

    async def read(self, namespace: str, keys: Sequence[str]) -> Reading: ...

    async def peek(self, namespace: str, keys: Sequence[str], *, stale: bool = False) -> Reading:
        """Straight from the store, leaving no copy and no count."""

    async def write(self, request: link.CommitRequest) -> link.CommitResponse: ...

    async def list_keys(self, request: pb.ListKeysRequest) -> pb.ListKeysResponse: ...

    async def list_hits(self, request: pb.ListHitsRequest) -> pb.ListHitsResponse: ...

    def watch(self, request: pb.WatchRequest) -> AsyncGenerator[pb.WatchResponse, None]: ...

    async def stats(self, namespace: str) -> pb.GetStatsResponse: ...


def check_fetch(request: link.FetchRequest) -> None:
    request.namespace = check_namespace(request.namespace)
    if not len(distinct_keys(request.keys)) == len(request.keys) == len(request.versions):
        raise InvalidArgument("a fetch names each key once, with one version")


def check_commit(request: link.CommitRequest) -> None:
    request.namespace = check_namespace(request.namespace)
    check_batch(request.items)
    what = "tag" if request.operation == link.OPERATION_INVALIDATE else "key"
    if len(check_keys((item.key for item in request.items), what)) < len(request.items):
        raise InvalidArgument("a key occurs twice in the batch")
    total = 0
    for item in request.items:
        if item.HasField("ttl"):
            limits.check_ttl(seconds_in(item.ttl))
        if request.operation == link.OPERATION_SET:
            limits.check_tags(item.tags)
            limits.check_range(seconds_in(item.stale_for), "stale_for", limits.MAX_TTL_SECONDS)
            limits.check_range(item.ttl_jitter, "ttl_jitter", 1)
            limits.check_range(item.computation.seconds, "a computation's time", limits.MAX_TTL_SECONDS)
            limits.check_range(item.computation.cost, "a cost", limits.MAX_COST)
            size = len(values.split(item.value)[1])
            limits.check_value_size(size)
            total += size
    if total > limits.MAX_BATCH_BYTES:
        raise InvalidArgument(f"a batch has at most 32 MiB of values, but this has {total:,} bytes")


def _item(key: str, request: pb.SetRequest | pb.TouchRequest | pb.TouchManyRequest) -> Item:
    """An item with those of the request's fields that it shares by name."""
    fields = Item.DESCRIPTOR.fields_by_name
    shared = {field.name: value for field, value in request.ListFields() if field.name in fields}
    shared["key"] = key
    return Item(**shared)


def _set_result(outcome: link.Outcome) -> pb.SetResponse:
    return pb.SetResponse(stored=outcome.applied, version=outcome.entry.version)


def distinct_keys(keys: Sequence[str], what: str = "key") -> list[str]:
    check_batch(keys)
    return check_keys(keys, what)


def page_size(asked: int, default: int) -> int:
    if asked > limits.MAX_BATCH_KEYS:
        raise InvalidArgument(f"a list has at most {limits.MAX_BATCH_KEYS:,} keys, but {asked:,} were asked")
    return asked or default


class ValueService:
    def __init__(self, backend: ValueBackend, reads: ReadTally) -> None:
        self._backend = backend
        self._reads = reads

    def add_to(self, server: grpc.aio.Server) -> None:
        add_service(server, pb.DESCRIPTOR.services_by_name["ValueService"], self, encoded=("Get", "GetMany"))

    def hit(self, request: pb.GetRequest) -> bytes:
        """A GetResponse from memory, or nothing."""
        try:
            return self._hits(check_namespace(request.namespace), [request.key]).encoded
        except InvalidArgument:
            return b""

    async def get(self, request: pb.GetRequest) -> pb.GetResponse:
        entries, _ = await self._read(check_namespace(request.namespace), [check_key(request.key)])
        return pb.GetResponse(entry=entries[0] if entries else None)

    async def set(self, request: pb.SetRequest, patience: float | None) -> pb.SetResponse:
        response = await self._commit(request, link.OPERATION_SET, [_item(request.key, request)], patience)
        return _set_result(response.outcomes[0])

    async def delete(self, request: pb.DeleteRequest, patience: float | None) -> pb.DeleteResponse:
        response = await self._commit(request, link.OPERATION_DELETE, [Item(key=request.key)], patience)
        return pb.DeleteResponse(deleted=response.outcomes[0].applied)

    @unary
    async def Get(self, request: pb.GetRequest) -> bytes:
        return self.hit(request) or (await self.get(request)).SerializeToString()

    @unary
    async def GetMany(self, request: pb.GetManyRequest) -> bytes:
        check_batch(request.keys)
        namespace, keys = check_namespace(request.namespace), list(dict.fromkeys(request.keys))
        hits = Hits(b"", 0, (), keys) if request.peek else self._hits(namespace, keys)
        others = check_keys(hits.others)
        if not others or len(hits.encoded) >= MOST_HIT_BYTES:
            return hits.encoded + pb.GetManyResponse(deferred_keys=others).SerializeToString()
        entries, deferred = await (self._backend.peek if request.peek else self._read)(namespace, others)
        return hits.encoded + pb.GetManyResponse(entries=entries, deferred_keys=deferred).SerializeToString()

    @unary
    async def Set(self, request: pb.SetRequest) -> pb.SetResponse:
        return await self.set(request, seconds_left())

    @unary
    async def SetMany(self, request: pb.SetManyRequest) -> pb.SetManyResponse:
        response = await self._commit(request, link.OPERATION_SET, request.items, seconds_left())
        return pb.SetManyResponse(results=map(_set_result, response.outcomes))

    @unary
    async def Delete(self, request: pb.DeleteRequest) -> pb.DeleteResponse:
        return await self.delete(request, seconds_left())

    @unary
    async def DeleteMany(self, request: pb.DeleteManyRequest) -> pb.DeleteManyResponse:
        items = [Item(key=key) for key in distinct_keys(request.keys)]
        response = await self._commit(request, link.OPERATION_DELETE, items, seconds_left())
        return pb.DeleteManyResponse(deleted=sum(outcome.applied for outcome in response.outcomes))

    @unary
    async def Touch(self, request: pb.TouchRequest) -> pb.TouchResponse:
        response = await self._commit(request, link.OPERATION_TOUCH, [_item(request.key, request)], seconds_left())
        return pb.TouchResponse(touched=response.outcomes[0].applied)

    @unary
    async def TouchMany(self, request: pb.TouchManyRequest) -> pb.TouchManyResponse:
        items = [_item(key, request) for key in distinct_keys(request.keys)]
        response = await self._commit(request, link.OPERATION_TOUCH, items, seconds_left())
        return pb.TouchManyResponse(touched=sum(outcome.applied for outcome in response.outcomes))

    @unary
    async def Invalidate(self, request: pb.InvalidateRequest) -> pb.InvalidateResponse:
        if not request.tags:
            raise InvalidArgument("name a tag to invalidate")
        items = [Item(key=tag) for tag in distinct_keys(request.tags, "tag")]
        await self._commit(request, link.OPERATION_INVALIDATE, items, seconds_left())
        return pb.InvalidateResponse()

    @unary
    async def Clear(self, request: pb.ClearRequest) -> pb.ClearResponse:
        response = await self._commit(request, link.OPERATION_CLEAR, [], seconds_left())
        return pb.ClearResponse(cleared=response.cleared)

    @unary
    async def ListKeys(self, request: pb.ListKeysRequest) -> pb.ListKeysResponse:
        request.namespace = check_namespace(request.namespace)
        request.page_size = page_size(request.page_size, limits.MAX_BATCH_KEYS)
        check_key(request.prefix, "prefix", allow_empty=True)
        check_key(request.page_token, "page token", allow_empty=True)
        return await self._backend.list_keys(request)

    @unary
    async def ListHits(self, request: pb.ListHitsRequest) -> pb.ListHitsResponse:
        request.namespace = check_namespace(request.namespace)
        request.limit = len(distinct_keys(request.keys)) or page_size(request.limit, _DEFAULT_MOST_USED)
        return await self._backend.list_hits(request)

    @streaming
    async def Watch(self, request: pb.WatchRequest) -> AsyncGenerator[pb.WatchResponse, None]:
        request.namespace = check_namespace(request.namespace)
        check_key(request.prefix, "prefix", allow_empty=True)
        async with aclosing(self._backend.watch(request)) as events:
            async for event in events:
                yield event

    @unary
    async def GetStats(self, request: pb.GetStatsRequest) -> pb.GetStatsResponse:
        return await self._backend.stats(check_namespace(request.namespace))

    def _hits(self, namespace: str, keys: Sequence[str]) -> Hits:
        began, hits = now(), self._backend.from_memory(namespace, keys)
        if hits.found:
            self._reads.count(namespace, TIER_MEMORY, hits.found)
            for seconds, cost in hits.computations:
                self._reads.save(namespace, 1, seconds, cost)
            if not hits.others:
                self._reads.timings[TIER_MEMORY].observe(now() - began)
        return hits

    async def _read(self, namespace: str, keys: list[str]) -> Reading:
        began, reading = now(), await self._backend.read(namespace, keys)
        for entry in reading.entries:
            self._reads.count_hit(namespace, entry)
        if misses := len(keys) - len(reading.entries) - len(reading.deferred):
            self._reads.count(namespace, MISS, misses)
        self._reads.time(reading.entries, bool(misses), now() - began)
        return reading

    async def _commit(
        self, write: _Write, operation: link.Operation.ValueType, items: Iterable[Item], patience: float | None
    ) -> link.CommitResponse:
        request = link.CommitRequest(
            namespace=write.namespace, operation=operation, items=items, fencing_token=write.fencing_token
        )
        check_commit(request)
        if patience is not None:
            request.patience = max(patience, _NO_TIME)
        return await self._backend.write(request)
