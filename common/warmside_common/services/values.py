"""ValueService, for server and sidecar."""

import asyncio
from collections.abc import AsyncGenerator, Callable, Iterable, Sequence
from contextlib import aclosing
from functools import partial
from typing import Any, Protocol

from warmside.errors import InvalidArgument
from warmside.v1 import link_pb2 as link
from warmside.v1 import values_pb2 as pb
from warmside.v1.entry_pb2 import TIER_MEMORY, Entry, Item
from warmside.wire import limits, values
from warmside.wire.clock import now
from warmside.wire.fields import field_head
from warmside.wire.limits import check_batch, check_key, check_keys, check_namespace
from warmside.wire.transport.framing import Message
from warmside_common.metrics.reads import MISS, ReadStats
from warmside_common.room import SMALL_BYTES, Turn
from warmside_common.rpc.deferred import Deferred
from warmside_common.rpc.router import call_deadline, call_turn
from warmside_common.services.batching import ReadBatcher, WriteBatcher, timeout_until
from warmside_common.services.validation import check_commit, check_stored, distinct_keys, page_size
from warmside_common.services.value_backend import Hits, LocalCache, Reading, ValueBackend

_DEFAULT_MOST_USED = 10
_ITEM_FIELDS = frozenset(Item.DESCRIPTOR.fields_by_name)


class _Write(Protocol):
    namespace: str
    fencing_token: int


def _item_fields(request: pb.SetRequest | pb.TouchRequest | pb.TouchManyRequest) -> dict[str, Any]:
    """The request's fields that Item has under the same name."""
    return {name: value for field, value in request.ListFields() if (name := field.name) in _ITEM_FIELDS}


def _applied(response: link.CommitResponse) -> int:
    return sum(outcome.applied for outcome in response.outcomes)


def _entry_parts(entry: Entry) -> tuple[bytes, ...]:
    """The entry as the first field of a response. A value is copied once, where serializing would copy it twice."""
    kind, payload = values.split(entry.value) if entry.HasField("value") else (0, b"")
    if len(payload) <= SMALL_BYTES:
        encoded = entry.SerializeToString()
        return (field_head(pb.GetResponse.ENTRY_FIELD_NUMBER, len(encoded)) + encoded,)
    details = Entry(**{field.name: content for field, content in entry.ListFields() if field.name != "value"})
    head = field_head(kind, len(payload))
    head = details.SerializeToString() + field_head(Entry.VALUE_FIELD_NUMBER, len(head) + len(payload)) + head
    return field_head(pb.GetResponse.ENTRY_FIELD_NUMBER, len(head) + len(payload)) + head, payload


def _own_turn() -> Turn:
    turn = call_turn()
    if turn is None:
        raise InvalidArgument("values are not read by a call on the Link")
    return turn


class ValueService:
    def __init__(
        self,
        backend: ValueBackend,
        local: LocalCache | None,
        reads: ReadStats,
        on_claim_used: Callable[[int, str], object],
    ) -> None:
        self._on_claim_used = on_claim_used
        self._backend = backend
        self._local = local
        self._reads = reads
        self._reader = ReadBatcher(backend)
        self._writer = WriteBatcher(backend)

    def _hit(self, request: pb.GetRequest) -> bytes | None:
        """The GetResponse, if this host's memory has the key or knows it to be absent."""
        began, namespace, key = now(), check_namespace(request.namespace), request.key
        if self._local and (hit := self._local.one_from_memory(namespace, key)):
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

    def set(self, request: pb.SetRequest, deadline: float) -> Deferred[pb.SetResponse]:
        namespace, _, size = check_namespace(request.namespace), check_key(request.key), check_stored(request)
        item, size = _item_fields(request), size + len(request.key) + sum(map(len, request.tags))
        note = partial(self._note_set, request.key, request.if_claimed)
        if size > SMALL_BYTES:
            commit = self._commit(request, link.OPERATION_SET, [item], deadline)
            return commit.then(lambda response: note(response.outcomes[0]))
        return self._writer.write(namespace, link.OPERATION_SET, request.fencing_token, item, size, deadline).then(note)

    def delete(self, request: pb.DeleteRequest, deadline: float) -> Deferred[pb.DeleteResponse]:
        namespace, item = check_namespace(request.namespace), {"key": check_key(request.key)}
        outcome = self._writer.write(namespace, link.OPERATION_DELETE, request.fencing_token, item, 0, deadline)
        return outcome.then(lambda outcome: pb.DeleteResponse(deleted=outcome.applied))

    def get(self, request: pb.GetRequest, turn: Turn) -> Deferred[Message]:
        if (hit := self._hit(request)) is not None:
            return Deferred(hit)
        namespace, began = check_namespace(request.namespace), now()
        turn.reads_table = request.reads_table
        entry = self._reader.read(namespace, check_key(request.key), turn)
        return entry.then(partial(self._answer_read, namespace, began))

    def Get(self, request: pb.GetRequest) -> Deferred[Message]:
        return self.get(request, _own_turn())

    async def GetMany(self, request: pb.GetManyRequest) -> Message:
        check_batch(request.keys)
        namespace, keys = check_namespace(request.namespace), list(dict.fromkeys(request.keys))
        local = None if request.peek else self._local
        hits = await self._hits(local, namespace, keys) if local else Hits(b"", 0, (), keys)
        others = check_keys(hits.others)
        if not request.peek:
            others = [key for key in others if not self._counts_as_absent(namespace, key)]
        if not others or len(hits.encoded) > SMALL_BYTES:  # It must not wait for more room while it has some.
            return hits.encoded, pb.GetManyResponse(deferred_keys=others).SerializeToString()
        entries, deferred, _ = await (self._backend.peek if request.peek else self._read)(namespace, others)
        if not _own_turn().response:
            return hits.encoded + pb.GetManyResponse(entries=entries, deferred_keys=deferred).SerializeToString()
        parts = (part for entry in entries for part in _entry_parts(entry))
        return hits.encoded, *parts, pb.GetManyResponse(deferred_keys=deferred).SerializeToString()

    def Set(self, request: pb.SetRequest) -> Deferred[pb.SetResponse]:
        return self.set(request, call_deadline())

    def SetMany(self, request: pb.SetManyRequest) -> Deferred[pb.SetManyResponse]:
        keys, tokens = [item.key for item in request.items], [item.if_claimed for item in request.items]

        def results(response: link.CommitResponse) -> pb.SetManyResponse:
            return pb.SetManyResponse(results=map(self._note_set, keys, tokens, response.outcomes))

        return self._commit(request, link.OPERATION_SET, request.items).then(results)

    def Delete(self, request: pb.DeleteRequest) -> Deferred[pb.DeleteResponse]:
        return self.delete(request, call_deadline())

    def DeleteMany(self, request: pb.DeleteManyRequest) -> Deferred[pb.DeleteManyResponse]:
        items = [Item(key=key) for key in distinct_keys(request.keys)]
        commit = self._commit(request, link.OPERATION_DELETE, items)
        return commit.then(lambda response: pb.DeleteManyResponse(deleted=_applied(response)))

    def Touch(self, request: pb.TouchRequest) -> Deferred[pb.TouchResponse]:
        commit = self._commit(request, link.OPERATION_TOUCH, [_item_fields(request)])
        return commit.then(lambda response: pb.TouchResponse(touched=response.outcomes[0].applied))

    def TouchMany(self, request: pb.TouchManyRequest) -> Deferred[pb.TouchManyResponse]:
        shared = _item_fields(request)
        items = [Item(key=key, **shared) for key in distinct_keys(request.keys)]
        commit = self._commit(request, link.OPERATION_TOUCH, items)
        return commit.then(lambda response: pb.TouchManyResponse(touched=_applied(response)))

    def Invalidate(self, request: pb.InvalidateRequest) -> Deferred[pb.InvalidateResponse]:
        if not request.tags:
            raise InvalidArgument("name a tag to invalidate")
        items = [Item(key=tag) for tag in distinct_keys(request.tags, "tag")]
        commit = self._commit(request, link.OPERATION_INVALIDATE, items)
        return commit.then(lambda response: pb.InvalidateResponse())

    async def InvalidatePrefix(self, request: pb.InvalidatePrefixRequest) -> pb.InvalidatePrefixResponse:
        request.namespace = check_namespace(request.namespace)
        check_key(request.prefix, "prefix")
        check_key(request.page_token, "page token", allow_empty=True)
        self._writer.flush(request.namespace)
        return await self._backend.invalidate_prefix(request)

    def Clear(self, request: pb.ClearRequest) -> Deferred[pb.ClearResponse]:
        commit = self._commit(request, link.OPERATION_CLEAR, [])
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
        if is_absent := self._local is not None and self._local.is_known_absent(namespace, key):
            self._reads.count(namespace, MISS)
        return is_absent

    def _note_set(self, key: str, token: int, outcome: link.Outcome) -> pb.SetResponse:
        if outcome.applied and token:
            self._on_claim_used(token, key)
        return pb.SetResponse(stored=outcome.applied, version=outcome.entry.version)

    def _answer_read(self, namespace: str, began: float, entry: Entry | None) -> Message:
        """Count the read, and return its GetResponse."""
        self._reads.timings[MISS if entry is None else entry.source].observe(now() - began)
        if entry is None:
            self._reads.count(namespace, MISS)
            return b""
        self._reads.count_hit(namespace, entry)
        return _entry_parts(entry)

    async def _read(self, namespace: str, keys: list[str]) -> Reading:
        """Read keys that memory lacks, and count the outcomes."""
        began, reading = now(), await self._backend.read(namespace, keys)
        for entry in reading.entries:
            self._reads.count_hit(namespace, entry)
        if misses := len(keys) - len(reading.entries) - len(reading.deferred):
            self._reads.count(namespace, MISS, misses)
        self._reads.time(reading.entries, bool(misses), now() - began)
        return reading

    async def _hits(self, local: LocalCache, namespace: str, keys: Sequence[str]) -> Hits:
        began, hits, turn = now(), local.from_memory(namespace, keys), _own_turn()
        if not turn.reserve_now(size := len(hits.encoded)):
            del hits  # A crowd may wait here.
            await turn.reserve(size)
            hits = local.from_memory(namespace, keys)
        if hits.found:
            self._reads.count(namespace, TIER_MEMORY, hits.found)
            for seconds, cost in hits.computations:
                self._reads.save(namespace, 1, seconds, cost)
            if not hits.others:
                self._reads.timings[TIER_MEMORY].observe(now() - began)
        return hits

    def _commit(
        self, write: _Write, operation: link.Operation.ValueType, items: Iterable[Any], deadline: float | None = None
    ) -> Deferred[link.CommitResponse]:
        """An item may be a dict of its fields, which saves a copy of its value."""
        self._backend.check_room()
        request = link.CommitRequest(
            namespace=write.namespace, operation=operation, items=items, fencing_token=write.fencing_token
        )
        size, deadline = check_commit(request), deadline or call_deadline()
        self._writer.flush(request.namespace)
        if size <= SMALL_BYTES:
            return self._write(request, deadline)
        # In the next loop iteration the caller's own request has been freed, which is one copy fewer at the peak.
        response: Deferred[link.CommitResponse] = Deferred()
        asyncio.get_running_loop().call_soon(lambda: self._write(request, deadline).deliver_to(response.settle))
        return response

    def _write(self, request: link.CommitRequest, deadline: float) -> Deferred[link.CommitResponse]:
        request.timeout = timeout_until(deadline)
        try:
            return self._backend.write(request)
        except Exception as error:
            return Deferred(error)
