"""One write: builds the store's call from the request, and outcomes and changes from the store's answer."""

import random
import time
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import Any

from warmside.errors import Error, InvalidArgument, Overloaded, Unavailable
from warmside.v1 import link_pb2 as pb
from warmside.v1.entry_pb2 import Entry, Item
from warmside.wire.clock import now
from warmside.wire.durations import LAST_SECOND, NEVER_SECONDS, milliseconds_in, set_milliseconds
from warmside.wire.limits import ANY_VERSION, MAX_TTL_SECONDS
from warmside_common import records
from warmside_common.rpc.failures import failure_of
from warmside_server.offload import Digest, Offloader
from warmside_server.stores.base import Expiry, Put, Store, Stored
from warmside_server.stores.policy import Policy
from warmside_server.values.predecessors import keeps_anything, keeps_expiry, keeps_tags, read_predecessors
from warmside_server.values.store_calls import Method, StoreCalls

_CHANGE_KINDS = {
    pb.OPERATION_SET: pb.CHANGE_KIND_SET,
    pb.OPERATION_DELETE: pb.CHANGE_KIND_DELETED,
    pb.OPERATION_TOUCH: pb.CHANGE_KIND_TOUCHED,
    pb.OPERATION_INVALIDATE: pb.CHANGE_KIND_TAG,
    pb.OPERATION_CLEAR: pb.CHANGE_KIND_CLEARED,
}
_NEVER = Expiry(NEVER_SECONDS * 1000, relative=False)
_NO_ENTRY = Entry()
TOO_LATE = "the server could not begin the write before its deadline"
_LEFT_OUT = "the store is too slow to begin this write in time"


def stamp_times(entry: Entry, stored: Stored) -> None:
    set_milliseconds(entry.create_time, stored.created)
    set_milliseconds(entry.expire_time, stored.expires)


class Mutation:
    def __init__(self, request: pb.CommitRequest, response: pb.CommitResponse, policy: Policy, store: Store) -> None:
        if request.operation not in _CHANGE_KINDS:
            raise InvalidArgument(f"operation {request.operation} is unknown to this server")
        self._request = request
        self._namespace = request.namespace
        self._policy = policy
        self._store = store
        self._items = list(request.items)
        self._names = [item.key for item in self._items]
        self._puts: list[Put] = []
        self._accepted: list[tuple[pb.Outcome, pb.Change]] = []
        """In the order of the puts."""
        self._response = response
        response.placement.CopyFrom(policy.placement)
        names = [""] if request.operation == pb.OPERATION_CLEAR else self._names
        kind = _CHANGE_KINDS[request.operation]
        self.changes = [pb.Change(kind=kind, namespace=request.namespace, name=name) for name in names]

    async def prepare(self, new_version: Callable[[], int], offloader: Offloader, deadline: float) -> None:
        """Do the slow work that has no side effects."""
        if self._request.operation == pb.OPERATION_CLEAR:
            self._response.cleared = await self._store.count(self._namespace)
        elif self._request.operation == pb.OPERATION_SET:
            versions = [new_version() for _ in self._names]
            predecessors = await read_predecessors(self._store, self._namespace, self._items)
            await offloader.run(
                partial(self._make_records, versions, predecessors, deadline), [item.value for item in self._items]
            )

    async def apply(self, calls: StoreCalls, cutoff: float) -> None:
        store, namespace = self._store, self._namespace

        def write(method: Method, items: dict[str, Any], size: int = 0) -> Awaitable[Sequence[Any]]:
            if self._request.independent or len(items) == 1:
                return calls.write(method, namespace, items, cutoff, size)
            return method(namespace, list(items.values()), cutoff)

        match self._request.operation:
            case pb.OPERATION_SET if self._puts:
                puts, size = {put.key: put for put in self._puts}, sum(len(put.record) for put in self._puts)
                self._note_puts(await write(store.put, puts, size))
            case pb.OPERATION_DELETE:
                self._note_versions(await write(store.delete, {key: key for key in self._names}))
            case pb.OPERATION_TOUCH if self._names:
                expiry = self._expiry(self._items[0])
                self._note_versions(await store.touch(namespace, self._names, expiry, cutoff))
            case pb.OPERATION_INVALIDATE:
                await store.invalidate(namespace, self._names, cutoff)
            case pb.OPERATION_CLEAR:
                await store.clear(namespace, cutoff)

    def _make_records(
        self, versions: list[int], predecessors: dict[str, Entry], deadline: float, digest: Digest
    ) -> None:
        if now() >= deadline:  # It has waited behind others, and hashing it would only delay the next.
            raise Unavailable(TOO_LATE)
        for item, version, change in zip(self._items, versions, self.changes, strict=True):
            outcome = self._response.outcomes.add()
            try:
                put = self._put_of(item, version, predecessors.get(item.key, _NO_ENTRY), outcome.entry, digest)
            except InvalidArgument as error:
                self._refuse(outcome, change, error)
            else:
                self._puts.append(put)
                self._accepted.append((outcome, change))

    def _put_of(self, item: Item, version: int, predecessor: Entry, entry: Entry, digest: Digest) -> Put:
        """It also fills in the entry, without its value."""
        entry.key, entry.version, entry.sha256 = item.key, version, digest(item.value)
        if tags := list(dict.fromkeys((predecessor if keeps_tags(item) else item).tags)):
            entry.tags.extend(tags)
        expiry = None if keeps_expiry(item) else self._expiry(item)
        if expiry is None and predecessor.HasField("ttl"):
            entry.ttl.CopyFrom(predecessor.ttl)
        elif expiry and expiry.relative:
            set_milliseconds(entry.ttl, expiry.milliseconds)
            if jitter := item.ttl_jitter:
                expiry = Expiry(max(1, round(expiry.milliseconds * (1 - jitter * random.random()))), True)
        if item.HasField("computation"):
            entry.computation.CopyFrom(item.computation)
        entry.fingerprint = item.fingerprint
        entry.value.CopyFrom(item.value)
        record = records.pack(self._namespace, entry)
        entry.ClearField("value")
        stale_for = None if item.if_version and not item.HasField("stale_for") else milliseconds_in(item.stale_for)
        required = _required(item, has_predecessor=predecessor is not _NO_ENTRY)
        return Put(item.key, version, record, tags, expiry, *required, stale_for)

    def _expiry(self, item: Item) -> Expiry:
        if NEVER_SECONDS <= item.expire_time.seconds <= LAST_SECOND:
            return self._never()
        if item.HasField("expire_time"):
            expiry = Expiry(max(0, item.expire_time.seconds * 1000 + item.expire_time.nanos // 10**6), False)
            span = expiry.milliseconds - time.time() * 1000
        elif ttl := milliseconds_in(item.ttl) or self._policy.default_ttl_ms:
            expiry, span = Expiry(ttl, True), ttl
        else:
            return self._never()
        maximum = self._policy.max_ttl_ms or MAX_TTL_SECONDS * 1000
        if span > maximum:
            raise InvalidArgument(
                f"a TTL in {self._namespace!r} is at most {maximum / 1000:,.10g} s, but this is {span / 1000:,.10g} s"
            )
        return expiry

    def _never(self) -> Expiry:
        if maximum := self._policy.max_ttl_ms:
            raise InvalidArgument(
                f"a TTL in {self._namespace!r} is at most {maximum / 1000:,.10g} s, but this is forever"
            )
        return _NEVER

    def _refuse(self, outcome: pb.Outcome, change: pb.Change, error: Error) -> None:
        if not self._request.independent:
            raise error
        outcome.CopyFrom(pb.Outcome(refusal=failure_of(error)))
        change.kind = pb.CHANGE_KIND_UNCHANGED

    def _note_puts(self, states: Sequence[Stored | None]) -> None:
        for (outcome, change), stored in zip(self._accepted, states, strict=True):
            if stored is None:
                self._refuse(outcome, change, Overloaded(_LEFT_OUT))
            elif stored.version == outcome.entry.version:
                outcome.applied, outcome.lifetime, change.version = (True, stored.lifetime / 1000, stored.version)
                stamp_times(outcome.entry, stored)
            else:
                outcome.entry.CopyFrom(Entry(version=stored.version))
                change.kind = pb.CHANGE_KIND_UNCHANGED

    def _note_versions(self, versions: Sequence[int | None]) -> None:
        for change, version in zip(self.changes, versions, strict=True):
            outcome = self._response.outcomes.add(applied=bool(version), entry=Entry(version=version or 0))
            if version is None:
                self._refuse(outcome, change, Overloaded(_LEFT_OUT))
            elif not version:
                change.kind = pb.CHANGE_KIND_UNCHANGED
            elif change.kind == pb.CHANGE_KIND_TOUCHED:
                change.version = version


def _required(item: Item, *, has_predecessor: bool) -> tuple[int | None, int | None]:
    """The version and the claim that a put depends on. Neither is ever as large as ANY_VERSION."""
    if keeps_anything(item) and not has_predecessor:
        return ANY_VERSION, None  # The put fails, and still reports the version that the key has.
    if item.HasField("if_version"):
        return min(item.if_version, ANY_VERSION), None
    if item.HasField("if_claimed"):
        return None, min(item.if_claimed, ANY_VERSION)
    return 0 if item.if_absent else None, None
