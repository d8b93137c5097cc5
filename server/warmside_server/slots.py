"""Stream slots: grants them through Postgres, and tells the fleet when one ends."""

import asyncio
from collections.abc import AsyncGenerator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta

from warmside.errors import LimitReached, Unavailable
from warmside.v1 import media_link_pb2 as link
from warmside.v1.link_pb2 import CHANGE_KIND_ANYTHING, CHANGE_KIND_SLOT_ENDED, Change
from warmside.v1.slots_pb2 import SlotCounts, SlotState
from warmside_common.events import EventOutbox
from warmside_common.tasks import Tasks, wait_for_event
from warmside_server.access.rights import caller
from warmside_server.coherence.broadcaster import Broadcaster
from warmside_server.coherence.membership import Membership
from warmside_server.coherence.term import Term
from warmside_server.settings import MediaSettings
from warmside_server.stores.postgres.slots import SlotRules, SlotStore

_MARGIN_SECONDS = 1.0
"""A slot is granted again this long after a disconnected host must have stopped its streams."""
_POLL_SECONDS = 5.0
_STREAMS_STOP_SECONDS = 1.5

Snapshot = tuple[dict[bytes, SlotState], SlotCounts]


def slot_rules(settings: MediaSettings) -> SlotRules:
    return SlotRules(
        settings.max_streams,
        settings.max_streams_per_host,
        settings.max_streams_per_user,
        settings.max_queue,
        idle=timedelta(seconds=settings.slot_idle),
        grace=timedelta(seconds=settings.slot_grace + _MARGIN_SECONDS),
    )


@dataclass(eq=False, repr=False)
class Slots:
    _store: SlotStore
    _membership: Membership
    _broadcaster: Broadcaster
    _events: EventOutbox
    _settings: MediaSettings
    _tasks: Tasks

    def __post_init__(self) -> None:
        self.refused = 0
        self._moved = asyncio.Event()
        self._shared_snapshot: tuple[asyncio.Event, asyncio.Task[Snapshot]] | None = None

    def on_changes(self, changes: Sequence[Change]) -> None:
        if any(change.kind in (CHANGE_KIND_SLOT_ENDED, CHANGE_KIND_ANYTHING) for change in changes):
            self._moved.set()
            self._moved = asyncio.Event()

    async def take(self, request: link.TakeSlotRequest) -> link.TakeSlotResponse:
        term = await self._membership.term()
        return await term.writes.finish(self._take(term, request))

    async def release(self, holder: str, hold: int, path: str | None = None) -> bool:
        term = await self._membership.term()
        return await term.writes.finish(self._release(term, holder, hold, path))

    async def withdraw(self, holder: str, withdrawn_id: str) -> bool:
        term = await self._membership.term()
        return await term.writes.finish(self._withdraw(term, holder, withdrawn_id))

    async def keep(self, request: link.KeepSlotsRequest) -> link.KeepSlotsResponse:
        holds, slots = await self._store.keep(request)
        return link.KeepSlotsResponse(holds=holds, slots=slots, grace_seconds=self._settings.slot_grace)

    async def settle(self) -> None:
        term = await self._membership.term()
        self._broadcast_soon(term, await self._store.settle())

    async def counts(self) -> SlotCounts:
        return (await self._snapshot())[1]

    async def front_of_queue(self, maximum: int) -> list[str]:
        return await self._store.front_of_queue(maximum)

    async def follow(self, holder: str) -> AsyncGenerator[SlotState, None]:
        """Yield the holder's state after each change, until it leaves the queue."""
        delivered, moved = None, self._moved
        states, counts = await self._snapshot()
        while True:
            state = states.get(holder.encode()) or SlotState(counts=counts)
            if delivered != (delivered := state.position):
                yield state
            if not state.position:
                return
            # It also polls, because a server may have died before it sent the change.
            woken = await wait_for_event(moved, _POLL_SECONDS)
            moved = self._moved
            if not (
                woken and self._shared_snapshot and self._shared_snapshot[0] is moved
            ):  # All woken waiters share one snapshot.
                self._shared_snapshot = moved, self._tasks.start(self._snapshot())
            states, counts = await asyncio.shield(self._shared_snapshot[1])

    async def _take(self, term: Term, request: link.TakeSlotRequest) -> link.TakeSlotResponse:
        ended, slot_id, is_new, place, refused, active, queued = await self._store.take(
            request, caller.get().name, only_own=not caller.get().has_path("")
        )
        self._broadcast_soon(term, ended)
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
        rights = caller.get()
        ended, freed, was_refused = await self._store.release(
            holder, hold, path, None if rights.has_path("") else rights.name
        )
        if ended:
            await self._broadcaster.broadcast(term, _endings(ended))
        rights.need(not was_refused or path, "to end a slot that another token took")
        if freed and not hold:
            await self._wait_until_gone(freed)
        return bool(freed)

    async def _withdraw(self, term: Term, holder: str, withdrawn_id: str) -> bool:
        rights = caller.get()
        ended, freed, _ = await self._store.withdraw(holder, withdrawn_id, None if rights.has_path("") else rights.name)
        self._broadcast_soon(term, ended)
        return bool(freed)

    async def _wait_until_gone(self, slot_ids: list[int]) -> None:
        """Wait briefly for hosts to stop their streams, because the caller expects the slots to be free."""
        with suppress(TimeoutError, Unavailable):
            async with asyncio.timeout(_STREAMS_STOP_SECONDS):
                moved = self._moved
                while await self._store.any_exists(slot_ids):
                    await moved.wait()
                    moved = self._moved

    def _broadcast_soon(self, term: Term, ended: list[int]) -> None:
        if ended:
            term.writes.start(self._broadcaster.broadcast(term, _endings(ended)))

    async def _snapshot(self) -> Snapshot:
        if not self._membership.is_serving():
            raise Unavailable("the server has no lease")
        rows = await self._store.all()
        queued = sum(not granted for _, _, granted in rows)
        counts = SlotCounts(active=len(rows) - queued, queued=queued, limit=self._settings.max_streams)
        states = {
            holder: SlotState(granted=granted, position=0 if granted else place, id=slot_id, counts=counts)
            for place, (holder, slot_id, granted) in enumerate(rows, start=1)
        }
        return states, counts


def _endings(ended: list[int]) -> list[Change]:
    return [Change(kind=CHANGE_KIND_SLOT_ENDED, version=slot_id) for slot_id in set(ended)]
