"""The client's calls for plain slots, which need no file and no open connection."""

from __future__ import annotations

from collections.abc import Callable

import warmside
from warmside._arguments import Seconds, waiting_seconds
from warmside._async.connection import AsyncConnection
from warmside._async.streaming import consume
from warmside.errors import Unavailable
from warmside.v1 import slots_pb2 as pb
from warmside.wire.clock import now
from warmside.wire.limits import check_key
from warmside.wire.methods import slots as rpc

_DEADLINE_GRAIN_SECONDS = 0.05


class AsyncSlots:
    _connection: AsyncConnection

    async def acquire_slot(
        self,
        user: str,
        *,
        holder: str | None = None,
        wait: Seconds = 0,
        on_queued: Callable[[int], object] | None = None,
    ) -> warmside.Slot:
        """Take one of the fleet's slots, or else a place in the queue, which becomes a slot when its turn comes.

        A holder, by default the user, never gets two. With `wait`, it returns as soon as the grant is pushed, or
        else when the time is up, still queued; `on_queued` gets each new position.
        """
        request = pb.AcquireSlotRequest(user=check_key(user, "user"), holder=check_key(holder or user, "holder"))
        seconds = waiting_seconds(wait)
        slot = warmside.Slot.from_proto((await self._connection.repeat(rpc.ACQUIRE_SLOT, request)).slot)

        def take(response: pb.AwaitSlotResponse) -> None:
            nonlocal slot
            slot = warmside.Slot.from_proto(response.slot)
            if slot.position and on_queued:
                on_queued(slot.position)

        if slot.position and seconds:
            time_is_up, awaiting = now() + seconds, pb.AwaitSlotRequest(holder=request.holder)
            try:
                await consume(self._connection, rpc.AWAIT_SLOT, awaiting, take, seconds)
            except Unavailable:
                if now() < time_is_up - _DEADLINE_GRAIN_SECONDS:
                    raise
        return slot

    async def renew_slot(self, holder: str) -> warmside.Slot:
        """Keep a slot or a place from ending for want of use, and tell how the holder stands."""
        request = pb.RenewSlotRequest(holder=check_key(holder, "holder"))
        return warmside.Slot.from_proto((await self._connection.read(rpc.RENEW_SLOT, request)).slot)

    async def release_slot(self, holder: str) -> bool:
        """Give up a slot or a place, and say whether the holder had one."""
        request = pb.ReleaseSlotRequest(holder=check_key(holder, "holder"))
        return (await self._connection.write(rpc.RELEASE_SLOT, request)).released
