"""Slots on a sidecar: it asks whichever server it is linked to."""

import asyncio
from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress

from warmside.errors import Unavailable
from warmside.v1 import slots_pb2 as pb
from warmside.v1.media_link_pb2 import TakeSlotRequest, TakeSlotResponse
from warmside_sidecar.link import Link
from warmside_sidecar.media.passes import Passes

_RETRY_SECONDS = 0.1


class Slots:
    def __init__(self, uplink: Link, passes: Passes) -> None:
        self._link = uplink
        self._passes = passes

    async def take(self, request: TakeSlotRequest) -> TakeSlotResponse:
        session = await self._link.session()
        response: TakeSlotResponse = await session.call(session.media.TakeSlot, request, writing=not request.only_renew)
        self._passes.learn_grace(response.grace_seconds)
        return response

    async def release(self, holder: str, hold: int) -> bool:
        session, request = await self._link.session(), pb.ReleaseSlotRequest(holder=holder, hold=hold)
        return bool((await session.call(session.slots.ReleaseSlot, request, writing=True)).released)

    async def follow(self, holder: str) -> AsyncGenerator[pb.SlotState, None]:
        """A place in the queue outlives a server, and so does this."""
        while True:
            session = await self._link.session()
            with suppress(Unavailable):
                async with aclosing(
                    session.stream(session.slots.AwaitSlot, pb.AwaitSlotRequest(holder=holder))
                ) as news:
                    async for response in news:
                        yield response.slot
                return
            await asyncio.sleep(_RETRY_SECONDS)
