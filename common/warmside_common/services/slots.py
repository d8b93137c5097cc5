"""SlotService, for server and sidecar."""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import Protocol

from warmside.v1 import slots_pb2 as pb
from warmside.v1.media_link_pb2 import TakeSlotRequest, TakeSlotResponse
from warmside.wire.limits import ANY_VERSION, check_key


class SlotBackend(Protocol):
    async def take(self, request: TakeSlotRequest) -> TakeSlotResponse: ...

    async def release(self, holder: str, hold: int) -> bool: ...

    def follow(self, holder: str) -> AsyncGenerator[pb.SlotState, None]: ...


class SlotService:
    def __init__(self, backend: SlotBackend, host: str) -> None:
        self._backend = backend
        self._host = host

    async def AcquireSlot(self, request: pb.AcquireSlotRequest) -> pb.AcquireSlotResponse:
        user = check_key(request.user, "user")
        take = TakeSlotRequest(
            user=user, holder=check_key(request.holder or user, "holder"), host=self._host, may_queue=True
        )
        return pb.AcquireSlotResponse(slot=(await self._backend.take(take)).slot)

    async def RenewSlot(self, request: pb.RenewSlotRequest) -> pb.RenewSlotResponse:
        take = TakeSlotRequest(holder=check_key(request.holder, "holder"), host=self._host, only_renew=True)
        return pb.RenewSlotResponse(slot=(await self._backend.take(take)).slot)

    async def ReleaseSlot(self, request: pb.ReleaseSlotRequest) -> pb.ReleaseSlotResponse:
        released = await self._backend.release(check_key(request.holder, "holder"), min(request.hold, ANY_VERSION))
        return pb.ReleaseSlotResponse(released=released)

    async def AwaitSlot(self, request: pb.AwaitSlotRequest) -> AsyncGenerator[pb.AwaitSlotResponse, None]:
        async with aclosing(self._backend.follow(check_key(request.holder, "holder"))) as states:
            async for state in states:
                yield pb.AwaitSlotResponse(slot=state)
