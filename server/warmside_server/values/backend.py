"""Reads and writes values in the stores, for sidecars and for direct callers."""

import asyncio
import logging
import math
from collections.abc import AsyncGenerator, Callable, Sequence
from contextlib import aclosing, suppress
from functools import partial

from warmside.errors import InvalidArgument, OutcomeUnknown, Unavailable
from warmside.v1 import link_pb2 as link
from warmside.v1 import values_pb2 as pb
from warmside.v1.entry_pb2 import TIER_POSTGRES, Entry, Item
from warmside.wire.clock import now
from warmside.wire.limits import MAX_BATCH_BYTES, MAX_BATCH_KEYS
from warmside_common import masks, records
from warmside_common.admission import Bound
from warmside_common.metrics.reads import HitBatch, ReadStats
from warmside_common.rpc.deferred import Deferred
from warmside_common.rpc.router import call_turn, seconds_left
from warmside_common.services.fetching import fetch_in_turn
from warmside_common.services.value_backend import Reading
from warmside_common.tasks import Tasks
from warmside_server.coherence.broadcaster import Broadcaster
from warmside_server.coherence.directory import Holder
from warmside_server.coherence.membership import Membership
from warmside_server.coherence.subscribers import Subscribers
from warmside_server.coherence.term import Term
from warmside_server.offload import Offloader
from warmside_server.stores.base import TIMEOUT_SECONDS, Store, Stored, Wanted
from warmside_server.stores.postgres.store import PostgresStore
from warmside_server.values.mutations import TOO_LATE, Mutation, stamp_times
from warmside_server.values.policies import Policies
from warmside_server.values.store_calls import StoreCalls

log = logging.getLogger(__name__)

_MAX_CONCURRENT_WRITES = 8192

OnProgress = Callable[[link.CommitResponse], object]


def _report(response: link.CommitResponse, on_progress: OnProgress, pending: int) -> None:
    on_progress(link.CommitResponse(outcomes=response.outcomes, pending=masks.encode(pending)))


class Values:
    def __init__(
        self,
        membership: Membership,
        policies: Policies,
        durable: PostgresStore,
        subscribers: Subscribers,
        broadcaster: Broadcaster,
        offloader: Offloader,
    ) -> None:
        self._membership = membership
        self._policies = policies
        self._durable = durable
        self._subscribers = subscribers
        self._broadcaster = broadcaster
        self._offloader = offloader
        self._writing = Bound(_MAX_CONCURRENT_WRITES, "writes")
        self._store_calls = StoreCalls()
        self._callers = Tasks()
        self.hits = HitBatch(durable.add_hits)
        self.reads = ReadStats()
        self.claim_milliseconds = int(1000 * (2 * membership.lease + 2))
        """Long enough for a sidecar to give up on a frozen server, and renew through another."""
        subscribers.listeners.of_values.append(self._reset_cleared)

    async def fetch(self, request: link.FetchRequest) -> link.FetchResponse:
        if not (request.max_bytes and (turn := call_turn())):
            return await fetch_in_turn(partial(self._fetch, request))
        await turn.reserve(budget := min(request.max_bytes, MAX_BATCH_BYTES))
        return await self._fetch(request, budget)

    async def _fetch(self, request: link.FetchRequest, budget: int) -> link.FetchResponse:
        response = link.FetchResponse()
        await self.fetch_into(response, await self._membership.term(), request, budget)
        return response

    async def fetch_into(
        self,
        response: link.FetchResponse,
        term: Term,
        request: link.FetchRequest,
        budget: int,
        claim: link.ContendRequest | None = None,
    ) -> None:
        """Builds the response in place, because copying it would double the cost. `claim` is for a single key."""
        namespace, stale = request.namespace, request.stale
        wanted = [Wanted(key, known, stale) for key, known in zip(request.keys, request.versions, strict=True)]
        policy = self._policies.of(namespace)
        store = self.store_of(term, namespace)
        if claim:
            stored, status = await store.read_or_claim(claim, self.claim_milliseconds, wanted[0].known, budget)
            states: Sequence[Stored | None] = [stored]
            if status:
                response.claim_status.CopyFrom(status)
        else:
            states = await self._store_calls.read(store, namespace, wanted, budget)
        term.check_lease(durable=policy.durable)  # Without a lease, the fleet may have moved to another store.
        response.placement.CopyFrom(policy.placement)
        for (key, known, _), stored in zip(wanted, states, strict=True):
            fetched = response.results.add()
            if stored is None:
                continue
            entry = fetched.entry
            if stored.record is None or len(stored.record) > budget:
                if stored.version != known:
                    fetched.deferred, fetched.size = True, stored.size
                    continue
                entry.version = known
            elif not records.unpack_into(entry, namespace, key, stored.record) or entry.version != stored.version:
                log.error("dropping the damaged record of %r in %s", key, namespace)
                fetched.ClearField("entry")
                await store.discard(namespace, key, stored.version)
                continue
            budget -= len(stored.record or b"")
            entry.source = store.tier
            fetched.lifetime = stored.lifetime / 1000
            if stale:
                entry.stale = stored.lifetime <= 0
            stamp_times(entry, stored)

    def read(
        self,
        namespace: str,
        keys: Sequence[str],
        claim: link.ContendRequest | None = None,
        on_progress: Callable[[Reading], object] | None = None,
    ) -> Deferred[Reading]:
        return Deferred.of(self._read(namespace, keys), self._callers)

    async def _read(self, namespace: str, keys: Sequence[str]) -> Reading:
        reading = await self.peek(namespace, keys)
        for entry in reading.entries:
            if entry.source == TIER_POSTGRES:
                self.hits.count(namespace, entry.key)
        return reading

    def count_shared_hits(self, namespace: str, entry: Entry, hits: int) -> None:
        if entry.source == TIER_POSTGRES:
            self.hits.count(namespace, entry.key, hits)

    async def peek(self, namespace: str, keys: Sequence[str], *, stale: bool = False) -> Reading:
        request = link.FetchRequest(namespace=namespace, keys=keys, versions=[0] * len(keys), stale=stale)
        return Reading.of_fetch(request, await self.fetch(request))

    def check_room(self) -> None:
        self._writing.check()

    def write(
        self, request: link.CommitRequest, on_progress: OnProgress | None = None
    ) -> Deferred[link.CommitResponse]:
        return Deferred.of(self._write(request, on_progress), self._callers)

    async def commit_into(
        self,
        response: link.CommitResponse,
        term: Term,
        request: link.CommitRequest,
        writer: Holder | None,
        arrived: float,
        on_progress: OnProgress | None = None,
    ) -> None:
        """It must run as one of the term's writes."""
        with self._writing.holding(request.ByteSize()):
            changes = await self._commit(response, term, request, arrived + (request.timeout or math.inf))
            report = partial(_report, response, on_progress) if on_progress and request.independent else None
            await self._broadcaster.broadcast(term, changes, writer, report)

    async def invalidate_prefix(self, request: pb.InvalidatePrefixRequest) -> pb.InvalidatePrefixResponse:
        namespace, arrived, timeout = request.namespace, now(), seconds_left()
        term = await self._membership.term()
        if self._policies.of(namespace).durable and not request.page_token:
            await self._membership.commits.wait_for_earlier(arrived)  # Their keys could not be listed yet.
        keys, last = await self.store_of(term, namespace).list_keys(
            namespace, request.prefix, request.page_token, MAX_BATCH_KEYS, fresh_only=False
        )
        commit = link.CommitRequest(
            namespace=namespace,
            operation=link.OPERATION_DELETE,
            items=[Item(key=key) for key in keys],
            fencing_token=request.fencing_token,
            timeout=timeout or 0,
        )
        await term.writes.finish(self.commit_into(link.CommitResponse(), term, commit, None, arrived))
        if not last:  # A host may hold a copy of a key that Redis has evicted, and so has not listed.
            revalidate = link.Change(kind=link.CHANGE_KIND_TAG, namespace=namespace)
            await term.writes.finish(self._broadcaster.broadcast(term, [revalidate]))
        return pb.InvalidatePrefixResponse(next_page_token=last)

    async def list_keys(self, request: pb.ListKeysRequest) -> pb.ListKeysResponse:
        store = self.store_of(await self._membership.term(), request.namespace)
        keys, last = await store.list_keys(request.namespace, request.prefix, request.page_token, request.page_size)
        return pb.ListKeysResponse(keys=keys, next_page_token=last)

    async def list_hits(self, request: pb.ListHitsRequest) -> pb.ListHitsResponse:
        await self._membership.term()
        if not self._policies.of(request.namespace).durable:
            raise InvalidArgument(f"only durable namespaces keep hit counts, and {request.namespace!r} is volatile")
        await self.hits.flush()
        return pb.ListHitsResponse(counts=await self._durable.hits(request.namespace, request.keys, request.limit))

    async def watch(self, request: pb.WatchRequest) -> AsyncGenerator[pb.WatchResponse, None]:
        await self._membership.term()
        async with aclosing(self._subscribers.watchers.watch(request)) as events:
            async for event in events:
                yield event

    async def stats(self, namespace: str) -> pb.GetStatsResponse:
        store = self.store_of(await self._membership.term(), namespace)
        counts = pb.Counts(tier=store.tier)
        with suppress(Unavailable):
            counts.cache_size = await store.count(namespace)
        return self.reads.report(namespace, [counts])

    def _reset_cleared(self, changes: Sequence[link.Change]) -> None:
        for change in changes:
            if change.kind == link.CHANGE_KIND_CLEARED:
                self.reads.reset(change.namespace)

    async def _write(self, request: link.CommitRequest, on_progress: OnProgress | None) -> link.CommitResponse:
        arrived, term, response = now(), await self._membership.term(), link.CommitResponse()
        # A caller that goes away must not come between the commit and the invalidation.
        await term.writes.finish(self.commit_into(response, term, request, None, arrived, on_progress))
        return response

    async def _commit(
        self, response: link.CommitResponse, term: Term, request: link.CommitRequest, deadline: float
    ) -> list[link.Change]:
        policy = self._policies.of(request.namespace)
        store = self.store_of(term, request.namespace)
        if request.fencing_token:
            if not policy.durable:
                raise InvalidArgument(f"only durable namespaces take a fencing token, and {request.namespace!r} is not")
            store = self._durable.under_token(request.fencing_token)
        mutation = Mutation(request, response, policy, store)
        await mutation.prepare(self._membership.new_version, self._offloader, deadline)
        term.check_lease(durable=policy.durable)
        # A caller that has timed out may write the key again, and this write must not overwrite that one.
        cutoff = min(now() + TIMEOUT_SECONDS, term.deadline, deadline)
        if now() >= cutoff:
            raise Unavailable(TOO_LATE)
        try:
            await mutation.apply(self._store_calls, cutoff)
            if policy.durable and term.has_outlived_postgres:  # Another server may still read the former primary.
                raise OutcomeUnknown("Postgres has restarted or failed over during the write")
        except OutcomeUnknown:
            decided = self._membership.commits.outlast(cutoff) if policy.durable else asyncio.sleep(cutoff - now())
            term.writes.start(self._broadcaster.broadcast_unknown_outcome(term, mutation.changes, decided))
            raise
        for change in mutation.changes if policy.durable else ():
            if change.kind == link.CHANGE_KIND_SET:
                self.hits.forget(change.namespace, change.name)
        return mutation.changes

    def store_of(self, term: Term, namespace: str) -> Store:
        policy = self._policies.of(namespace)
        return self._durable if policy.durable else term.redis.in_generation(policy.generation)
