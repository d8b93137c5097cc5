"""The slots under which this host may stream: their leases, and the calls that take and release them."""

import asyncio
from collections.abc import AsyncGenerator, Iterator, Sequence
from contextlib import AbstractContextManager, aclosing, contextmanager, suppress
from dataclasses import dataclass, field

from cachetools import LRUCache

from warmside.errors import Conflict, Error, PermissionDenied, Unavailable
from warmside.v1 import slots_pb2 as pb
from warmside.v1.link_pb2 import CHANGE_KIND_ANYTHING, CHANGE_KIND_SLOT_ENDED, Change
from warmside.v1.media_link_pb2 import KeepSlotsRequest, TakeSlotRequest, TakeSlotResponse
from warmside.wire.clock import now
from warmside.wire.methods import media_link as rpc
from warmside.wire.methods import slots as slots_rpc
from warmside_common.tasks import wait_for_event
from warmside_sidecar.link.uplink import Link

_MAX_INTERVAL_SECONDS = 2.0
_RENEWALS_IN_A_GRACE = 8
_RETRY_SECONDS = 0.1


@dataclass(eq=False)
class SlotLease:
    id: int
    held_until: float = 0.0
    """If a stream on this host holds the slot: the time until which no other holder can get it."""
    confirmed_until: float = 0.0
    """Otherwise its URL also needs the Link's lease, because only then is this host notified when the slot ends."""
    used: bool = False
    holds: set[int] = field(default_factory=set)
    ended: asyncio.Event = field(default_factory=asyncio.Event)


class SlotLeases:
    """Knows until when this host may use each slot without a renewal."""

    def __init__(self, uplink: Link, host: str) -> None:
        self._link = uplink
        self._host = host
        self._leases: dict[int, SlotLease] = {}
        self._ended: LRUCache[int, bool] = LRUCache(10_000)
        self._interval = _MAX_INTERVAL_SECONDS
        self._renew_now = asyncio.Event()

    def on_changes(self, changes: Sequence[Change]) -> None:
        for change in changes:
            if change.kind == CHANGE_KIND_SLOT_ENDED:
                self._end(change.version)
            elif change.kind == CHANGE_KIND_ANYTHING:
                for known in self._leases.values():
                    known.confirmed_until = 0.0
                self._renew_now.set()

    @contextmanager
    def holding(self, slot_id: int, hold: int, sent: float, grace: float) -> Iterator[SlotLease]:
        held = self._leases.setdefault(slot_id, SlotLease(slot_id))
        held.holds.add(hold)
        held.held_until = max(held.held_until, sent + grace)
        self.learn_grace(grace)
        if self._ended.get(slot_id):  # The slot's end arrived before its grant.
            self._end(slot_id)
        try:
            yield held
        finally:
            held.holds.remove(hold)
            if not held.holds:
                held.held_until = 0.0

    async def resume(self, slot_id: int, hold: int) -> AbstractContextManager[SlotLease]:
        """Like `holding`, for a hold that an earlier sidecar left. Raises Conflict if it or its slot has ended."""
        sent = now()
        kept = await self._link.call(
            rpc.KEEP_SLOTS, KeepSlotsRequest(host=self._host, holds=[hold], used_slots=[slot_id])
        )
        if hold not in kept.holds or slot_id not in kept.slots:
            raise Conflict("the stream's slot has been freed")
        return self.holding(slot_id, hold, sent, kept.grace_seconds)

    def learn_grace(self, grace: float) -> None:
        if (interval := min(_MAX_INTERVAL_SECONDS, grace / _RENEWALS_IN_A_GRACE)) != self._interval:
            self._interval = interval
            self._renew_now.set()

    async def admit(self, slot_id: int) -> SlotLease:
        """Check the slot for one read of its URL. Raises PermissionDenied if it has ended."""
        known = self._leases.get(slot_id)
        if not (known and self._is_valid(known)):
            if not self._ended.get(slot_id):
                await self._keep([], [self._leases.setdefault(slot_id, SlotLease(slot_id))])
            if not (known := self._leases.get(slot_id)) or self._ended.get(slot_id):
                raise PermissionDenied("the stream's slot has ended")
        known.used = True
        return known

    async def keep_forever(self) -> None:
        while True:
            await wait_for_event(self._renew_now, self._interval)
            self._renew_now.clear()
            leases = list(self._leases.values())
            for idle in (known for known in leases if not (known.holds or known.used)):
                if now() >= idle.confirmed_until:
                    del self._leases[idle.id]
            try:
                await self._keep([known for known in leases if known.holds], [known for known in leases if known.used])
            except Error:
                continue  # The streams have their grace time, and this loop must continue.

    def _is_valid(self, known: SlotLease) -> bool:
        time = now()
        return time < known.held_until or (time < known.confirmed_until and self._link.has_lease())

    async def _keep(self, held: list[SlotLease], used: list[SlotLease]) -> None:
        session, holds = await self._link.session(), {known: set(known.holds) for known in held}
        sent, used_ids = now(), [known.id for known in used]
        request = KeepSlotsRequest(host=self._host, holds=set().union(*holds.values()), used_slots=used_ids)
        response = await session.call(rpc.KEEP_SLOTS, request)
        self.learn_grace(response.grace_seconds)
        kept_holds, live_slots = set(response.holds), set(response.slots)
        for known, asked in holds.items():
            if asked & kept_holds and known.holds:
                known.held_until = max(known.held_until, sent + response.grace_seconds)
            elif known.holds and known.holds <= asked:
                self._leases.pop(known.id, None)
                known.ended.set()
        for known in used:
            known.used, known.confirmed_until = False, sent + 2 * self._interval
            if known.id in live_slots:
                self._leases.setdefault(known.id, known)
            else:
                self._end(known.id)

    def _end(self, slot_id: int) -> None:
        self._ended[slot_id] = True
        if known := self._leases.pop(slot_id, None):
            known.ended.set()


class Slots:
    """The sidecar's slot backend, which calls the linked server."""

    def __init__(self, uplink: Link, slot_leases: SlotLeases) -> None:
        self._link = uplink
        self._slot_leases = slot_leases

    async def take(self, request: TakeSlotRequest) -> TakeSlotResponse:
        response = await self._link.call(rpc.TAKE_SLOT, request, writing=not request.only_renew)
        self._slot_leases.learn_grace(response.grace_seconds)
        return response

    async def release(self, holder: str, hold: int) -> bool:
        request = pb.ReleaseSlotRequest(holder=holder, hold=hold)
        return (await self._link.call(slots_rpc.RELEASE_SLOT, request, writing=True)).released

    async def withdraw(self, holder: str, withdrawn_id: str) -> bool:
        request = pb.ReleaseSlotRequest(holder=holder, withdrawn_id=withdrawn_id)
        return (await self._link.call(slots_rpc.RELEASE_SLOT, request, writing=True)).released

    async def follow(self, holder: str) -> AsyncGenerator[pb.SlotState, None]:
        """Yield the holder's states. It reconnects after a failover, because the place in the queue survives one."""
        while True:
            session = await self._link.session()
            with suppress(Unavailable):
                async with aclosing(
                    session.stream(slots_rpc.AWAIT_SLOT, pb.AwaitSlotRequest(holder=holder))
                ) as responses:
                    async for response in responses:
                        yield response.slot
                return
            await asyncio.sleep(_RETRY_SECONDS)
