"""Stream slots. Postgres arbitrates, under one lock; 0002_media.sql holds the rules."""

import asyncio
from collections.abc import AsyncGenerator, Sequence
from contextlib import suppress
from datetime import timedelta

from warmside.errors import LimitReached, Unavailable
from warmside.v1 import media_link_pb2 as link
from warmside.v1.link_pb2 import CHANGE_KIND_ANYTHING, CHANGE_KIND_SLOT_ENDED, Change
from warmside.v1.slots_pb2 import SlotCounts, SlotState
from warmside_common.events import EventOutbox
from warmside_common.tasks import Tasks, wait_for_event
from warmside_server.coherence.announcer import Announcer
from warmside_server.coherence.membership import Membership, Term
from warmside_server.postgres.database import Database
from warmside_server.settings import MediaSettings

_MARGIN_SECONDS = 1.0
"""A slot is granted again only so long after a cut-off host was due to stop its streams."""
_LOOK_AGAIN_SECONDS = 5.0
_STREAMS_STOP_SECONDS = 1.5

Census = tuple[dict[bytes, SlotState], SlotCounts]


class Slots:
    def __init__(
        self,
        database: Database,
        membership: Membership,
        announcer: Announcer,
        events: EventOutbox,
        settings: MediaSettings,
        tasks: Tasks,
    ) -> None:
        self._database = database
        self._membership = membership
        self._announcer = announcer
        self._events = events
        self._settings = settings
        self._tasks = tasks
        self.refused = 0
        self._moved = asyncio.Event()
        self._shared_census: tuple[asyncio.Event, asyncio.Task[Census]] | None = None
        self._rules = (
            settings.max_streams,
            settings.max_streams_per_host,
            settings.max_streams_per_user,
            settings.max_queue,
            timedelta(seconds=settings.slot_idle),
            timedelta(seconds=settings.slot_grace + _MARGIN_SECONDS),
        )

    def hear(self, changes: Sequence[Change]) -> None:
        if any(change.kind in (CHANGE_KIND_SLOT_ENDED, CHANGE_KIND_ANYTHING) for change in changes):
            self._moved.set()
            self._moved = asyncio.Event()

    async def take(self, request: link.TakeSlotRequest) -> link.TakeSlotResponse:
        term = await self._membership.term()
        return await term.writes.finish(self._take(term, request))

    async def release(self, holder: str, hold: int, path: str | None = None) -> bool:
        term = await self._membership.term()
        return await term.writes.finish(self._release(term, holder, hold, path))

    async def keep(self, request: link.KeepSlotsRequest) -> link.KeepSlotsResponse:
        query = "SELECT * FROM warmside.keep_slots($1, $2, $3, $4)"
        [(holds, slots)] = await self._database.read(
            query, self._rules, request.host, request.holds, request.used_slots
        )
        return link.KeepSlotsResponse(holds=holds, slots=slots, grace_seconds=self._settings.slot_grace)

    async def settle(self) -> None:
        term = await self._membership.term()
        [(ended,)] = await self._database.read("SELECT warmside.settle_slots($1)", self._rules)
        self._tell_soon(term, ended)

    async def counts(self) -> SlotCounts:
        return (await self._census())[1]

    async def front_of_queue(self, most: int) -> list[str]:
        rows = await self._database.read(
            "SELECT viewer FROM warmside.slots WHERE NOT granted ORDER BY id LIMIT $1", most
        )
        return [viewer.decode() for (viewer,) in rows]

    async def follow(self, holder: str) -> AsyncGenerator[SlotState, None]:
        """The holder's latest state after each change, until it is out of the queue."""
        told, moved = None, self._moved
        states, counts = await self._census()
        while True:
            state = states.get(holder.encode()) or SlotState(counts=counts)
            if told != (told := state.position):
                yield state
            if not state.position:
                return
            woken = await wait_for_event(moved, _LOOK_AGAIN_SECONDS)  # A server may have died before it could tell.
            moved = self._moved
            if not (woken and self._shared_census and self._shared_census[0] is moved):  # One for all who were woken.
                self._shared_census = moved, self._tasks.start(self._census())
            states, counts = await asyncio.shield(self._shared_census[1])

    async def _take(self, term: Term, request: link.TakeSlotRequest) -> link.TakeSlotResponse:
        run = self._database.read if request.only_renew else self._database.write
        [(ended, slot_id, is_new, place, refused, active, queued)] = await run(
            "SELECT * FROM warmside.take_slot($1, $2, $3, $4, $5, $6, $7, $8)",
            *(self._rules, request.holder.encode(), request.user.encode(), request.host, request.hold),
            *(request.identity, request.may_queue, request.only_renew),
        )
        self._tell_soon(term, ended)
        limit = self._settings.max_streams
        if place and is_new:
            details = {"active_streams": active, "limit": limit, "queue_length": queued, "queued": not refused}
            self._events.emit("rate_limit_exceeded", path=request.path, user=request.user, host=request.host, **details)
        if refused:
            self.refused += 1
            full = f"all {limit:,} slots are taken" if active >= limit else "the limit for this user or host is reached"
            raise LimitReached(f"{full}, and the queue is full at {queued:,}" if request.may_queue else full)
        counts = SlotCounts(active=active, queued=queued, limit=limit)
        state = SlotState(granted=bool(slot_id and not place), position=place, id=slot_id, counts=counts)
        return link.TakeSlotResponse(slot=state, grace_seconds=self._settings.slot_grace)

    async def _release(self, term: Term, holder: str, hold: int, path: str | None) -> bool:
        query = "SELECT * FROM warmside.release_slot($1, $2, $3, $4)"
        [(ended, freed)] = await self._database.write(query, self._rules, holder.encode(), hold or None, path)
        if ended:
            await self._announcer.announce(term, _endings(ended))
        if freed and not hold:
            await self._wait_until_gone(freed)
        return bool(freed)

    async def _wait_until_gone(self, slot_ids: list[int]) -> None:
        """A host that is in reach stops its streams at once, and the caller expects to find their slots free."""
        with suppress(TimeoutError, Unavailable):
            async with asyncio.timeout(_STREAMS_STOP_SECONDS):
                moved = self._moved
                while await self._database.read("SELECT 1 FROM warmside.slots WHERE id = ANY ($1)", slot_ids):
                    await moved.wait()
                    moved = self._moved

    def _tell_soon(self, term: Term, ended: list[int]) -> None:
        if ended:
            term.writes.start(self._announcer.announce(term, _endings(ended)))

    async def _census(self) -> Census:
        if not self._membership.is_serving():
            raise Unavailable("the server has no lease")
        rows = await self._database.read("SELECT holder, id, granted FROM warmside.slots ORDER BY granted, id")
        queued = sum(not granted for _, _, granted in rows)
        counts = SlotCounts(active=len(rows) - queued, queued=queued, limit=self._settings.max_streams)
        states = {
            holder: SlotState(granted=granted, position=0 if granted else place, id=slot_id, counts=counts)
            for place, (holder, slot_id, granted) in enumerate(rows, start=1)
        }
        return states, counts


def _endings(ended: list[int]) -> list[Change]:
    return [Change(kind=CHANGE_KIND_SLOT_ENDED, version=slot_id) for slot_id in set(ended)]
