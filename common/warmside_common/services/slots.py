"""SlotService, for server and sidecar."""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from functools import partial
from typing import Protocol

from warmside.v1 import slots_pb2 as pb
from warmside.v1.media_link_pb2 import TakeSlotRequest, TakeSlotResponse
from warmside.wire.limits import ANY_VERSION, check_key
from warmside_common.tasks import Tasks
from warmside_common.withdrawals import Withdrawals, attempt_id


class SlotBackend(Protocol):
    async def take(self, request: TakeSlotRequest) -> TakeSlotResponse: ...

    async def release(self, holder: str, hold: int) -> bool: ...

    async def withdraw(self, holder: str, withdrawn_id: str) -> bool: ...

    def follow(self, holder: str) -> AsyncGenerator[pb.SlotState, None]: ...


class SlotService:
    def __init__(self, backend: SlotBackend, host: str, tasks: Tasks) -> None:
        self._backend = backend
        self._host = host
        self._withdrawals = Withdrawals(tasks)

    async def AcquireSlot(self, request: pb.AcquireSlotRequest) -> pb.AcquireSlotResponse:
        user = check_key(request.user, "user")
        take = TakeSlotRequest(
            user=user, holder=check_key(request.holder or user, "holder"), host=self._host, may_queue=True
        )
        take.request_id, take.call_id = attempt_id(request.request_id, "request id"), attempt_id("", "call id")
        with self._withdrawals.if_unanswered(partial(self._backend.withdraw, take.holder, take.call_id)):
            return pb.AcquireSlotResponse(slot=(await self._backend.take(take)).slot)

    async def RenewSlot(self, request: pb.RenewSlotRequest) -> pb.RenewSlotResponse:
        take = TakeSlotRequest(holder=check_key(request.holder, "holder"), host=self._host, only_renew=True)
        return pb.RenewSlotResponse(slot=(await self._backend.take(take)).slot)

    async def ReleaseSlot(self, request: pb.ReleaseSlotRequest) -> pb.ReleaseSlotResponse:
        holder = check_key(request.holder, "holder")
        if request.withdrawn_id:
            released = await self._backend.withdraw(holder, attempt_id(request.withdrawn_id, "request id"))
        else:
            released = await self._backend.release(holder, min(request.hold, ANY_VERSION))
        return pb.ReleaseSlotResponse(released=released)

    async def AwaitSlot(self, request: pb.AwaitSlotRequest) -> AsyncGenerator[pb.AwaitSlotResponse, None]:
        async with aclosing(self._backend.follow(check_key(request.holder, "holder"))) as states:
            async for state in states:
                yield pb.AwaitSlotResponse(slot=state)
