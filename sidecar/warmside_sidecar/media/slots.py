"""The sidecar's slot backend, which calls the linked server."""

import asyncio
from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress

from warmside.errors import Unavailable
from warmside.v1 import slots_pb2 as pb
from warmside.v1.media_link_pb2 import TakeSlotRequest, TakeSlotResponse
from warmside.wire.methods import media_link as media_link_rpc
from warmside.wire.methods import slots as slots_rpc
from warmside_sidecar.link.uplink import Link
from warmside_sidecar.media.slot_leases import SlotLeases

_RETRY_SECONDS = 0.1


class Slots:
    def __init__(self, uplink: Link, slot_leases: SlotLeases) -> None:
        self._link = uplink
        self._slot_leases = slot_leases

    async def take(self, request: TakeSlotRequest) -> TakeSlotResponse:
        session = await self._link.session()
        response = await session.call(media_link_rpc.TAKE_SLOT, request, writing=not request.only_renew)
        self._slot_leases.learn_grace(response.grace_seconds)
        return response

    async def release(self, holder: str, hold: int) -> bool:
        session, request = await self._link.session(), pb.ReleaseSlotRequest(holder=holder, hold=hold)
        return (await session.call(slots_rpc.RELEASE_SLOT, request, writing=True)).released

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
