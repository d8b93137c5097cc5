"""Slots on a sidecar: it asks whichever server it is linked to."""

import asyncio
from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress

from warmside.errors import Unavailable
from warmside.v1 import slots_pb2 as pb
from warmside.v1.media_link_pb2 import TakeSlotRequest, TakeSlotResponse
from warmside.wire.methods import media_link as media_link_rpc
from warmside.wire.methods import slots as slots_rpc
from warmside_sidecar.link.uplink import Link
from warmside_sidecar.media.passes import Passes

_RETRY_SECONDS = 0.1


class Slots:
    def __init__(self, uplink: Link, passes: Passes) -> None:
        self._link = uplink
        self._passes = passes

    async def take(self, request: TakeSlotRequest) -> TakeSlotResponse:
        session = await self._link.session()
        response = await session.call(media_link_rpc.TAKE_SLOT, request, writing=not request.only_renew)
        self._passes.learn_grace(response.grace_seconds)
        return response

    async def release(self, holder: str, hold: int) -> bool:
        session, request = await self._link.session(), pb.ReleaseSlotRequest(holder=holder, hold=hold)
        return (await session.call(slots_rpc.RELEASE_SLOT, request, writing=True)).released

    async def follow(self, holder: str) -> AsyncGenerator[pb.SlotState, None]:
        """A place in the queue outlives a server, and so does this."""
        while True:
            session = await self._link.session()
            with suppress(Unavailable):
                async with aclosing(session.stream(slots_rpc.AWAIT_SLOT, pb.AwaitSlotRequest(holder=holder))) as news:
                    async for response in news:
                        yield response.slot
                return
            await asyncio.sleep(_RETRY_SECONDS)
