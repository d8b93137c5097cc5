"""Reads and writes of values: from this host's copies if they may be served, and otherwise over the Link."""

import asyncio
from collections.abc import AsyncGenerator, Callable, Sequence
from contextlib import aclosing

from warmside.errors import Unavailable
from warmside.v1 import link_pb2 as link
from warmside.v1 import values_pb2 as pb
from warmside.v1.entry_pb2 import TIER_POSTGRES, Entry
from warmside.wire.methods import link as link_rpc
from warmside.wire.methods import values as values_rpc
from warmside_common.rpc.deferred import Deferred
from warmside_common.rpc.router import seconds_left
from warmside_common.services.fetching import fetch_in_turn
from warmside_common.services.value_backend import Reading
from warmside_common.tasks import Tasks
from warmside_sidecar.link.uplink import Link
from warmside_sidecar.values.copies import Copies
from warmside_sidecar.values.fetcher import Fetch, Fetcher
from warmside_sidecar.values.flights import Flights
from warmside_sidecar.values.reader import Read
from warmside_sidecar.values.usage import Usage
from warmside_sidecar.values.writer import Writer


class Values:
    def __init__(self, uplink: Link, copies: Copies, usage: Usage, tasks: Tasks) -> None:
        self._link = uplink
        self._copies = copies
        self._memory = copies.memory
        self._usage = usage
        self._flights: Flights[Fetch] = Flights()
        self._fetcher = Fetcher(uplink, copies, self._flights, tasks)
        self.write = Writer(self._fetcher, usage.hits).commit
        self.one_from_memory = self._memory.encoded_hit
        self.from_memory = self._memory.hits
        self.is_known_absent = copies.absences.has
        uplink.listeners.of_values.append(self._apply)

    def read(
        self,
        namespace: str,
        keys: Sequence[str],
        claim: link.ContendRequest | None = None,
        on_progress: Callable[[Reading], object] | None = None,
    ) -> Deferred[Reading]:
        return Read(self._fetcher, self._usage, namespace, keys, claim, on_progress).result

    def count_shared_hits(self, namespace: str, entry: Entry, hits: int) -> None:
        if entry.source == TIER_POSTGRES or self._memory.is_durable(namespace):
            self._usage.hits.count(namespace, entry.key, hits)

    def check_room(self) -> None:
        if self._link.leased:
            self._link.leased.check_room()

    async def peek(self, namespace: str, keys: Sequence[str], *, stale: bool = False) -> Reading:
        request = link.FetchRequest(namespace=namespace, keys=keys, versions=[0] * len(keys), stale=stale)

        async def fetch(max_bytes: int) -> link.FetchResponse:
            request.max_bytes = max_bytes
            return await self._link.call(link_rpc.FETCH, request)

        return Reading.of_fetch(request, await fetch_in_turn(fetch))

    async def invalidate_prefix(self, request: pb.InvalidatePrefixRequest) -> pb.InvalidatePrefixResponse:
        session = await self._link.session()
        return await session.call(values_rpc.INVALIDATE_PREFIX, request, writing=True, timeout=seconds_left())

    async def list_keys(self, request: pb.ListKeysRequest) -> pb.ListKeysResponse:
        return await self._link.call(values_rpc.LIST_KEYS, request)

    async def list_hits(self, request: pb.ListHitsRequest) -> pb.ListHitsResponse:
        await self._usage.send_hits_now()
        return await self._link.call(values_rpc.LIST_HITS, request)

    async def watch(self, request: pb.WatchRequest) -> AsyncGenerator[pb.WatchResponse, None]:
        start = pb.EVENT_KIND_STARTED
        while True:
            session = await self._link.session()
            try:
                async with aclosing(session.stream(values_rpc.WATCH, request)) as events:
                    async for event in events:
                        if event.kind == pb.EVENT_KIND_STARTED:
                            event.kind, start = start, pb.EVENT_KIND_MISSED
                        yield event
            except Unavailable:
                await asyncio.sleep(0.05)

    async def stats(self, namespace: str) -> pb.GetStatsResponse:
        return await self._usage.stats(namespace)

    def _apply(self, changes: Sequence[link.Change]) -> None:
        """Apply invalidations. Afterwards, no old value can be served, or kept from a reply in flight."""
        for change in changes:
            namespace, name = change.namespace, change.name
            match change.kind:
                case link.CHANGE_KIND_SET | link.CHANGE_KIND_DELETED:
                    self._flights.void_key(namespace, name)
                    self._copies.drop(namespace, name)
                    self._usage.hits.forget(namespace, name)
                case link.CHANGE_KIND_TOUCHED | link.CHANGE_KIND_UNCHANGED | link.CHANGE_KIND_EVICTED:
                    self._flights.void_key(namespace, name)
                    self._copies.unconfirm(namespace, name)
                case link.CHANGE_KIND_TAG if not name:
                    self._flights.void_all(namespace)
                    self._memory.validity.bump_generation(namespace)
                case link.CHANGE_KIND_TAG:
                    self._flights.void_tag(namespace, name)
                    self._memory.validity.bump_generation(namespace, name)
                case link.CHANGE_KIND_CLEARED | link.CHANGE_KIND_MOVED:
                    self._flights.void_all(namespace)
                    self._copies.clear(namespace)
                    if change.kind == link.CHANGE_KIND_CLEARED:
                        self._usage.reset(namespace)
                case link.CHANGE_KIND_ANYTHING:
                    self._flights.void_all()
                    self._memory.validity.bump_all_generations()
