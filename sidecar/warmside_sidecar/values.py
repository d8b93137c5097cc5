"""Reads and writes of values: from this host's copies if they may be served, and otherwise over the Link."""

import asyncio
import itertools
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing

from warmside.errors import Unavailable
from warmside.v1 import link_pb2 as link
from warmside.v1 import values_pb2 as pb
from warmside.v1.entry_pb2 import TIER_DISK
from warmside.wire.limits import MAX_BATCH_BYTES
from warmside_common.services.values import Hits, Reading
from warmside_common.tasks import Tasks
from warmside_sidecar.copies import Copies
from warmside_sidecar.fetcher import Answers, Fetch, Fetcher
from warmside_sidecar.flights import Flights
from warmside_sidecar.link import Link
from warmside_sidecar.usage import Usage
from warmside_sidecar.writer import Writer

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
        self._tasks = tasks
        self._flights: Flights[Fetch] = Flights()
        ids = itertools.count(1)
        self._fetcher = Fetcher(copies, self._flights, ids, tasks)
        self._writer = Writer(uplink, copies, self._flights, ids, usage.hits)
        uplink.listeners.append(self._apply)

    def from_memory(self, namespace: str, keys: Sequence[str]) -> Hits:
        return self._memory.hits(namespace, keys)

    async def read(self, namespace: str, keys: Sequence[str]) -> Reading:
        answers: Answers = {}
        room = MAX_BATCH_BYTES
        missing = []
        for key in keys:
            if not (entry := self._memory.hit(namespace, key)):
                missing.append(key)
                continue
            answers[key] = entry
            if len(keys) > 1 and (room := room - entry.ByteSize()) <= 0:
                missing = []
                break
        while missing:
            answers |= await self._read_beyond_memory(namespace, missing)
            if answers:  # A shared fetch may have had no room for even one of them.
                break
        return _reply(keys, answers)

    async def peek(self, namespace: str, keys: Sequence[str], *, stale: bool = False) -> Reading:
        session = await self._link.session()
        request = link.FetchRequest(namespace=namespace, keys=keys, versions=[0] * len(keys), stale=stale)
        return Reading.of_fetch(request, await session.call(session.bulk.Fetch, request))

    async def write(self, request: link.CommitRequest) -> link.CommitResponse:
        # The reply must be dealt with even if the caller has gone.
        return await self._tasks.finish(self._writer.commit(request))

    async def list_keys(self, request: pb.ListKeysRequest) -> pb.ListKeysResponse:
        session = await self._link.session()
        response: pb.ListKeysResponse = await session.call(session.values.ListKeys, request)
        return response

    async def list_hits(self, request: pb.ListHitsRequest) -> pb.ListHitsResponse:
        await self._usage.send_hits_now()
        session = await self._link.session()
        response: pb.ListHitsResponse = await session.call(session.values.ListHits, request)
        return response

    async def watch(self, request: pb.WatchRequest) -> AsyncGenerator[pb.WatchResponse, None]:
        start = pb.EVENT_KIND_STARTED
        while True:
            session = await self._link.session()
            try:
                async with aclosing(session.stream(session.values.Watch, request)) as events:
                    async for event in events:
                        if event.kind == pb.EVENT_KIND_STARTED:
                            event.kind, start = start, pb.EVENT_KIND_MISSED
                        yield event
            except Unavailable:
                await asyncio.sleep(0.05)

    async def stats(self, namespace: str) -> pb.GetStatsResponse:
        return await self._usage.stats(namespace)

    def _apply(self, changes: Sequence[link.Change]) -> None:
        """Once this returns, nothing that the changes replaced can be served, or kept from a reply."""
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
                case link.CHANGE_KIND_TAG:
                    self._flights.void_tag(namespace, name)
                    self._memory.validity.doubt(namespace, name)
                case link.CHANGE_KIND_CLEARED | link.CHANGE_KIND_MOVED:
                    self._flights.void_all(namespace)
                    self._copies.clear(namespace)
                    if change.kind == link.CHANGE_KIND_CLEARED:
                        self._usage.reset(namespace)
                case kind if kind in _NOT_ABOUT_VALUES:
                    pass
                case _:  # Also a kind from a newer server: doubting everything is always safe.
                    self._flights.void_all()
                    self._memory.validity.doubt_everything()

    async def _read_beyond_memory(self, namespace: str, keys: list[str]) -> Answers:
        answers: Answers = {}
        unconfirmed: Answers = {}
        for key, copy in (await self._copies.recall(namespace, keys)).items():
            if entry := self._memory.hit(namespace, key):  # Another reader was quicker.
                answers[key] = entry
            elif copy and copy.source == TIER_DISK and (placement := self._copies.revive(namespace, copy)):
                answers[key] = copy
                self._usage.count_hit(namespace, key, placement)
            else:
                unconfirmed[key] = copy
        if unconfirmed:
            for fetch, wanted in self._fetcher.start(await self._link.session(), namespace, unconfirmed).items():
                fetched, placement = await asyncio.shield(fetch)
                for key in fetched.keys() & wanted:
                    answers[key] = fetched[key]
                    if fetched[key]:
                        self._usage.count_hit(namespace, key, placement)
        return answers


def _reply(keys: Sequence[str], answers: Answers) -> Reading:
    reading, room = Reading([], []), MAX_BATCH_BYTES
    for key in keys:
        if key not in answers or room <= 0:
            reading.deferred.append(key)
        elif entry := answers[key]:
            reading.entries.append(entry)
            room -= entry.ByteSize() if len(keys) > 1 else 0
    return reading
