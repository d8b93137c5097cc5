"""Reads and writes of values: from this host's copies if they may be served, and otherwise over the Link."""

import asyncio
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing

from warmside.errors import Unavailable
from warmside.v1 import link_pb2 as link
from warmside.v1 import values_pb2 as pb
from warmside.v1.compute_pb2 import ReleaseRequest
from warmside.v1.entry_pb2 import Entry
from warmside.wire.limits import MAX_BATCH_BYTES
from warmside.wire.methods import link as link_rpc
from warmside.wire.methods import values as values_rpc
from warmside_common.rpc.deferred import Deferred
from warmside_common.rpc.router import seconds_left
from warmside_common.services.value_backend import Reading
from warmside_common.tasks import Tasks
from warmside_sidecar.disk.values import DiskValues
from warmside_sidecar.link.uplink import Link
from warmside_sidecar.values.claims import Claims
from warmside_sidecar.values.copies import Copies
from warmside_sidecar.values.fetcher import Answers, Fetch, Fetcher
from warmside_sidecar.values.flights import Flights
from warmside_sidecar.values.usage import Usage
from warmside_sidecar.values.writer import Writer

_NOT_ABOUT_VALUES = (
    link.CHANGE_KIND_FILE_CHANGED,
    link.CHANGE_KIND_FILE_USED,
    link.CHANGE_KIND_SLOT_ENDED,
    link.CHANGE_KIND_URL_KEYS,
)


class Values:
    def __init__(self, uplink: Link, copies: Copies, usage: Usage, tasks: Tasks) -> None:
        self._link = uplink
        self._copies = copies
        self._memory = copies.memory
        self._usage = usage
        self._flights: Flights[Fetch] = Flights()
        self._fetcher = Fetcher(copies, self._flights, tasks)
        self.write = Writer(uplink, copies, self._flights, usage.hits, tasks).commit
        self.one_from_memory = self._memory.encoded_hit
        self.from_memory = self._memory.hits
        self.is_known_absent = copies.absences.has
        uplink.listeners.append(self._apply)

    async def read(self, namespace: str, keys: Sequence[str], claim: link.ContendRequest | None = None) -> Reading:
        answers: Answers = {}
        claim_status = None
        while keys and not answers:  # A shared fetch may not have had room for any of the keys.
            copies = self._copies.recall_from_memory(namespace, keys)
            if (disk := self._copies.disk) and any(disk.may_have(namespace, key) for key in copies if not copies[key]):
                copies = await self._read_disk(disk, namespace, copies, answers)
            if copies:
                session = self._link.leased or await self._link.session()
                own, fetches = self._fetcher.start(session, namespace, copies, claim)
                for fetch, wanted in fetches.items():
                    response = await self._wait(fetch, claim if fetch is own else None)
                    self._take(namespace, fetch, wanted, response.placement, answers)
                    if claim and fetch is own and response.HasField("claim_status"):
                        claim_status = response.claim_status
        return _reply(keys, answers, claim_status)

    def read_directly(self, namespace: str, key: str) -> Entry | Deferred[Entry | None] | None:
        session, copy, disk = self._link.leased, self._memory.recall(namespace, key), self._copies.disk
        if disk and not copy and disk.may_have(namespace, key):
            if not (copy := disk.recall_now(namespace, key)):
                return None
            if placement := self._copies.confirmed_on_disk(namespace, copy):
                self._usage.count_hit(namespace, key, placement)
                self._fetcher.loop.call_soon(self._copies.promote_from_disk, namespace, copy)  # The answer goes first.
                return copy
        if not session or self._flights.shareable(namespace, key):
            return None
        fetch = Fetch(self._fetcher, session, namespace, {key: copy}, None)

        def answer(response: link.FetchResponse) -> Entry | None:
            if entry := fetch.answers[key]:
                self._usage.count_hit(namespace, key, response.placement)
            return entry

        return fetch.on_completion().then(answer)

    async def peek(self, namespace: str, keys: Sequence[str], *, stale: bool = False) -> Reading:
        session = await self._link.session()
        request = link.FetchRequest(namespace=namespace, keys=keys, versions=[0] * len(keys), stale=stale)
        return Reading.of_fetch(request, await session.call(link_rpc.FETCH, request))

    async def invalidate_prefix(self, request: pb.InvalidatePrefixRequest) -> pb.InvalidatePrefixResponse:
        session = await self._link.session()
        return await session.call(values_rpc.INVALIDATE_PREFIX, request, writing=True, timeout=seconds_left())

    async def list_keys(self, request: pb.ListKeysRequest) -> pb.ListKeysResponse:
        session = await self._link.session()
        return await session.call(values_rpc.LIST_KEYS, request)

    async def list_hits(self, request: pb.ListHitsRequest) -> pb.ListHitsResponse:
        await self._usage.send_hits_now()
        session = await self._link.session()
        return await session.call(values_rpc.LIST_HITS, request)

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
                    self._copies.give_up(namespace, name)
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
                case kind if kind in _NOT_ABOUT_VALUES:
                    pass
                case _:  # Also a kind from a newer server, because revalidating everything is always safe.
                    self._flights.void_all()
                    self._memory.validity.bump_all_generations()

    async def _wait(self, fetch: Fetch, claim: link.ContendRequest | None) -> link.FetchResponse:
        try:
            return await fetch.wait()
        except asyncio.CancelledError:
            if claim:
                self._fetcher.tasks.start(self._release_after(fetch, claim))
            raise

    async def _release_after(self, fetch: Fetch, claim: link.ContendRequest) -> None:
        """The server claims only after it has read, so the caller's own release may have come too early."""
        await fetch.wait()
        await Claims(self._link).release(ReleaseRequest(namespace=claim.namespace, keys=claim.keys, token=claim.token))

    async def _read_disk(self, disk: DiskValues, namespace: str, copies: Answers, answers: Answers) -> Answers:
        """Add the confirmed copies to `answers`, and return the copies that a server must confirm."""
        unconfirmed: Answers = {key: copy for key, copy in copies.items() if copy}
        for key, copy in (await disk.recall(namespace, [key for key in copies if key not in unconfirmed])).items():
            if entry := self._memory.hit(namespace, key):  # Another reader was quicker.
                answers[key] = entry
            elif copy and (placement := self._copies.promote_from_disk(namespace, copy)):
                answers[key] = copy
                self._usage.count_hit(namespace, key, placement)
            else:
                unconfirmed[key] = copy
        return unconfirmed

    def _take(self, namespace: str, fetch: Fetch, keys: list[str], placement: link.Placement, answers: Answers) -> None:
        for key in keys:
            if key in fetch.answers:
                answers[key] = entry = fetch.answers[key]
                if entry:
                    self._usage.count_hit(namespace, key, placement)


def _reply(keys: Sequence[str], answers: Answers, claim_status: link.ClaimStatus | None) -> Reading:
    reading, room = Reading([], [], claim_status), MAX_BATCH_BYTES
    for key in keys:
        if key not in answers or room <= 0:
            reading.deferred.append(key)
        elif entry := answers[key]:
            reading.entries.append(entry)
            room -= entry.ByteSize() if len(keys) > 1 else 0
    return reading
