"""ValueService, as both server and sidecar offer it: checks and translation, over a backend."""

from collections.abc import AsyncGenerator, Awaitable, Callable, Iterable, Sequence
from contextlib import aclosing
from functools import partial
from typing import Any, NamedTuple, Protocol

from warmside.errors import InvalidArgument
from warmside.v1 import link_pb2 as link
from warmside.v1 import values_pb2 as pb
from warmside.v1.entry_pb2 import TIER_MEMORY, Entry, Item
from warmside.wire import limits, values
from warmside.wire.clock import now
from warmside.wire.durations import seconds_in
from warmside.wire.fields import field_head
from warmside.wire.limits import check_batch, check_key, check_keys, check_namespace
from warmside_common.metrics.tally import MISS, ReadTally
from warmside_common.rpc.deferred import Deferred
from warmside_common.rpc.router import seconds_left

_DEFAULT_MOST_USED = 10
_NO_TIME = 1e-9
_ITEM_FIELDS = frozenset(Item.DESCRIPTOR.fields_by_name)
MOST_HIT_BYTES = 8 * limits.MIB
"""With this much from memory, the other keys are deferred. Below it, a reply has room for a full batch beside it."""


class Reading(NamedTuple):
    entries: list[Entry]
    deferred: list[str]
    """The keys for which there was no room. Any others are misses."""
    standing: link.Standing | None = None
    """The outcome of the claim, if one was made."""

    @classmethod
    def of_fetch(cls, request: link.FetchRequest, response: link.FetchResponse) -> "Reading":
        entries = [fetched.entry for fetched in response.results if fetched.HasField("entry")]
        return cls(entries, [key for key, got in zip(request.keys, response.results, strict=True) if got.deferred])


Hit = tuple[bytes, tuple[float, ...] | None]
"""A GetResponse, and the seconds and the cost of its computation if it records them."""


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
        """Skips the check of the keys, because only valid keys are cached."""

    def one_from_memory(self, namespace: str, key: str) -> Hit | None: ...

    def is_known_absent(self, namespace: str, key: str) -> bool:
        """Skips it too."""

    async def read(self, namespace: str, keys: Sequence[str], claim: link.ContendRequest | None = None) -> Reading:
        """What `from_memory` has not found. To save a trip, it may make the `claim` for a lone missing key."""

    def read_directly(self, namespace: str, key: str) -> Deferred[Entry | None] | None:
        """Like `read`, if that is a single request which can be sent at once."""

    async def peek(self, namespace: str, keys: Sequence[str], *, stale: bool = False) -> Reading:
        """Straight from the store, leaving no copy and no count."""

    def write(self, request: link.CommitRequest) -> Deferred[link.CommitResponse]: ...

    async def list_keys(self, request: pb.ListKeysRequest) -> pb.ListKeysResponse: ...

    async def list_hits(self, request: pb.ListHitsRequest) -> pb.ListHitsResponse: ...

    def watch(self, request: pb.WatchRequest) -> AsyncGenerator[pb.WatchResponse, None]: ...

    async def stats(self, namespace: str) -> pb.GetStatsResponse: ...


def check_fetch(request: link.FetchRequest) -> None:
    request.namespace = check_namespace(request.namespace)
    check_batch(keys := request.keys)
    if not len(set(map(check_key, keys))) == len(keys) == len(request.versions):
        raise InvalidArgument("a fetch names each key once, with one version")


def check_commit(request: link.CommitRequest) -> None:
    request.namespace = check_namespace(request.namespace)
    check_batch(items := request.items)
    operation, keys, total = request.operation, set(), 0
    for item in items:
        keys.add(check_key(item.key, "tag" if operation == link.OPERATION_INVALIDATE else "key"))
        if item.HasField("ttl"):
            limits.check_ttl(seconds_in(item.ttl))
        if operation == link.OPERATION_SET:
            total += _check_stored(item)
    if len(keys) < len(items):
        raise InvalidArgument("a key occurs twice in the batch")
    if total > limits.MAX_BATCH_BYTES:
        raise InvalidArgument(f"a batch has at most 32 MiB of values, but this has {total:,} bytes")


def _check_stored(item: Item) -> int:
    """Returns the size of its value."""
    if tags := item.tags:
        limits.check_tags(tags)
    if item.HasField("stale_for"):
        limits.check_range(seconds_in(item.stale_for), "stale_for", limits.MAX_TTL_SECONDS)
    if jitter := item.ttl_jitter:
        limits.check_range(jitter, "ttl_jitter", 1)
    if item.HasField("computation"):
        limits.check_range(item.computation.seconds, "a computation's time", limits.MAX_TTL_SECONDS)
        limits.check_range(item.computation.cost, "a cost", limits.MAX_COST)
    limits.check_value_size(size := len(values.split(item.value)[1]))
    return size


def _item_fields(request: pb.SetRequest | pb.TouchRequest | pb.TouchManyRequest) -> dict[str, Any]:
    """Those of the request's fields that an item has by the same name."""
    return {name: value for field, value in request.ListFields() if (name := field.name) in _ITEM_FIELDS}


def _get_response(entry: Entry | None) -> bytes:
    if entry is None:
        return b""
    encoded = entry.SerializeToString()
    return field_head(pb.GetResponse.ENTRY_FIELD_NUMBER, len(encoded)) + encoded


def _applied(response: link.CommitResponse) -> int:
    return sum(outcome.applied for outcome in response.outcomes)


def distinct_keys(keys: Sequence[str], what: str = "key") -> list[str]:
    check_batch(keys)
    return check_keys(keys, what)


def page_size(asked: int, default: int) -> int:
    if asked > limits.MAX_BATCH_KEYS:
        raise InvalidArgument(f"a list has at most {limits.MAX_BATCH_KEYS:,} keys, but {asked:,} were asked")
    return asked or default


class ValueService:
    def __init__(self, backend: ValueBackend, reads: ReadTally, on_claim_used: Callable[[int, str], object]) -> None:
        self._on_claim_used = on_claim_used
        self._backend = backend
        self._reads = reads

    def hit(self, request: pb.GetRequest) -> bytes | None:
        """The GetResponse, if this host's memory has the key or knows it to be absent."""
        began, namespace, key = now(), check_namespace(request.namespace), request.key
        if hit := self._backend.one_from_memory(namespace, key):
            encoded, computation = hit
            self._reads.count(namespace, TIER_MEMORY)
            if computation:
                self._reads.save(namespace, 1, *computation)
            self._reads.timings[TIER_MEMORY].observe(now() - began)
            return encoded
        if not self._counts_as_absent(namespace, key):
            return None
        self._reads.timings[MISS].observe(now() - began)
        return b""

    def get(self, request: pb.GetRequest) -> Awaitable[bytes]:
        """The GetResponse for a key that `hit` has not answered."""
        began, namespace, key = now(), check_namespace(request.namespace), check_key(request.key)
        if reading := self._backend.read_directly(namespace, key):
            return reading.then(partial(self._count_read, namespace, began)).then(_get_response)
        return self._get_the_long_way(namespace, key)

    def set(self, request: pb.SetRequest, patience: float | None) -> Deferred[pb.SetResponse]:
        def result(response: link.CommitResponse) -> pb.SetResponse:
            return self._note_set(request, response.outcomes[0])

        return self._commit(request, link.OPERATION_SET, [_item_fields(request)], patience).then(result)

    def delete(self, request: pb.DeleteRequest, patience: float | None) -> Deferred[pb.DeleteResponse]:
        commit = self._commit(request, link.OPERATION_DELETE, [Item(key=request.key)], patience)
        return commit.then(lambda response: pb.DeleteResponse(deleted=response.outcomes[0].applied))

    def Get(self, request: pb.GetRequest) -> bytes | Awaitable[bytes]:
        response = self.hit(request)
        return self.get(request) if response is None else response

    async def GetMany(self, request: pb.GetManyRequest) -> bytes:
        check_batch(request.keys)
        namespace, keys = check_namespace(request.namespace), list(dict.fromkeys(request.keys))
        hits = Hits(b"", 0, (), keys) if request.peek else self._hits(namespace, keys, now())
        others = check_keys(hits.others)
        if not request.peek:
            others = [key for key in others if not self._counts_as_absent(namespace, key)]
        if not others or len(hits.encoded) >= MOST_HIT_BYTES:
            return hits.encoded + pb.GetManyResponse(deferred_keys=others).SerializeToString()
        entries, deferred, _ = await (self._backend.peek if request.peek else self._read)(namespace, others)
        return hits.encoded + pb.GetManyResponse(entries=entries, deferred_keys=deferred).SerializeToString()

    def Set(self, request: pb.SetRequest) -> Deferred[pb.SetResponse]:
        return self.set(request, seconds_left())

    def SetMany(self, request: pb.SetManyRequest) -> Deferred[pb.SetManyResponse]:
        def results(response: link.CommitResponse) -> pb.SetManyResponse:
            return pb.SetManyResponse(results=map(self._note_set, request.items, response.outcomes))

        return self._commit(request, link.OPERATION_SET, request.items, seconds_left()).then(results)

    def Delete(self, request: pb.DeleteRequest) -> Deferred[pb.DeleteResponse]:
        return self.delete(request, seconds_left())

    def DeleteMany(self, request: pb.DeleteManyRequest) -> Deferred[pb.DeleteManyResponse]:
        items = [Item(key=key) for key in distinct_keys(request.keys)]
        commit = self._commit(request, link.OPERATION_DELETE, items, seconds_left())
        return commit.then(lambda response: pb.DeleteManyResponse(deleted=_applied(response)))

    def Touch(self, request: pb.TouchRequest) -> Deferred[pb.TouchResponse]:
        commit = self._commit(request, link.OPERATION_TOUCH, [_item_fields(request)], seconds_left())
        return commit.then(lambda response: pb.TouchResponse(touched=response.outcomes[0].applied))

    def TouchMany(self, request: pb.TouchManyRequest) -> Deferred[pb.TouchManyResponse]:
        shared = _item_fields(request)
        items = [Item(key=key, **shared) for key in distinct_keys(request.keys)]
        commit = self._commit(request, link.OPERATION_TOUCH, items, seconds_left())
        return commit.then(lambda response: pb.TouchManyResponse(touched=_applied(response)))

    def Invalidate(self, request: pb.InvalidateRequest) -> Deferred[pb.InvalidateResponse]:
        if not request.tags:
            raise InvalidArgument("name a tag to invalidate")
        items = [Item(key=tag) for tag in distinct_keys(request.tags, "tag")]
        commit = self._commit(request, link.OPERATION_INVALIDATE, items, seconds_left())
        return commit.then(lambda response: pb.InvalidateResponse())

    def Clear(self, request: pb.ClearRequest) -> Deferred[pb.ClearResponse]:
        commit = self._commit(request, link.OPERATION_CLEAR, [], seconds_left())
        return commit.then(lambda response: pb.ClearResponse(cleared=response.cleared))

    async def ListKeys(self, request: pb.ListKeysRequest) -> pb.ListKeysResponse:
        request.namespace = check_namespace(request.namespace)
        request.page_size = page_size(request.page_size, limits.MAX_BATCH_KEYS)
        check_key(request.prefix, "prefix", allow_empty=True)
        check_key(request.page_token, "page token", allow_empty=True)
        return await self._backend.list_keys(request)

    async def ListHits(self, request: pb.ListHitsRequest) -> pb.ListHitsResponse:
        request.namespace = check_namespace(request.namespace)
        request.limit = len(distinct_keys(request.keys)) or page_size(request.limit, _DEFAULT_MOST_USED)
        return await self._backend.list_hits(request)

    async def Watch(self, request: pb.WatchRequest) -> AsyncGenerator[pb.WatchResponse, None]:
        request.namespace = check_namespace(request.namespace)
        check_key(request.prefix, "prefix", allow_empty=True)
        async with aclosing(self._backend.watch(request)) as events:
            async for event in events:
                yield event

    async def GetStats(self, request: pb.GetStatsRequest) -> pb.GetStatsResponse:
        return await self._backend.stats(check_namespace(request.namespace))

    def _counts_as_absent(self, namespace: str, key: str) -> bool:
        if is_absent := self._backend.is_known_absent(namespace, key):
            self._reads.count(namespace, MISS)
        return is_absent

    def _note_set(self, item: Item | pb.SetRequest, outcome: link.Outcome) -> pb.SetResponse:
        if outcome.applied and (token := item.if_claimed):
            self._on_claim_used(token, item.key)
        return pb.SetResponse(stored=outcome.applied, version=outcome.entry.version)

    def _count_read(self, namespace: str, began: float, entry: Entry | None) -> Entry | None:
        if entry is None:
            self._reads.count(namespace, MISS)
        else:
            self._reads.count_hit(namespace, entry)
        self._reads.timings[MISS if entry is None else entry.source].observe(now() - began)
        return entry

    async def _get_the_long_way(self, namespace: str, key: str) -> bytes:
        entries = (await self._read(namespace, [key])).entries
        return _get_response(entries[0] if entries else None)

    def _hits(self, namespace: str, keys: Sequence[str], began: float) -> Hits:
        hits = self._backend.from_memory(namespace, keys)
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

    def _commit(
        self, write: _Write, operation: link.Operation.ValueType, items: Iterable[Any], patience: float | None
    ) -> Deferred[link.CommitResponse]:
        """An item may be a dict of its fields, which saves a copy of its value."""
        request = link.CommitRequest(
            namespace=write.namespace, operation=operation, items=items, fencing_token=write.fencing_token
        )
        check_commit(request)
        if patience is not None:
            request.patience = max(patience, _NO_TIME)
        return self._backend.write(request)
