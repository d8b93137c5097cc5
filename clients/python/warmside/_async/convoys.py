"""Sends a `set` on its own or, when many are under way, with others in one pipelined call.

Each keeps its own outcome, and is answered when it is done: one that waits for a dead host holds up no other.
"""

import threading
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import grpc

from warmside import _asyncio_io as io
from warmside.errors import OutcomeUnknown
from warmside.v1.pipeline_pb2 import PipelineAnswer, PipelineCall, PipelineRequest, PipelineResponse
from warmside.v1.values_pb2 import SetRequest
from warmside.wire import status
from warmside.wire.clock import now

_METHOD = "/warmside.v1.PipelineService/Pipeline"
_MOST_ALONE = 4
_MOST_MEMBERS = 256
_LARGEST_BYTES = 32 * 1024
_GATHER_SECONDS = 0.001
_ALIKE_DEADLINES_SECONDS = 0.05


@dataclass
class _Member:
    request: SetRequest
    done: io.Flag = field(default_factory=io.Flag)
    answer: PipelineAnswer | None = None
    has_left: bool = False


@dataclass
class _Convoy:
    deadline: float
    members: list[_Member] = field(default_factory=list)
    trouble: grpc.RpcError | None = None
    job: io.Job | None = None

    def takes(self, deadline: float) -> bool:
        return len(self.members) < _MOST_MEMBERS and 0 <= deadline - self.deadline < _ALIKE_DEADLINES_SECONDS


class AsyncConvoys:
    def __init__(self, channel: Any, alone: Any) -> None:
        # The same on the wire as a stream of one request, but there a failed write can hide the call's status.
        self._pipeline = channel.unary_stream(_METHOD, PipelineRequest.SerializeToString, PipelineResponse.FromString)
        self._alone = alone
        self._lock = threading.Lock()
        self._under_way = 0
        self._gathering: _Convoy | None = None
        self._has_pipeline = True

    async def set(self, request: SetRequest, deadline: float) -> Any:
        """Raises RpcError if the call failed, and Error if this write alone did."""
        with self._lock:
            self._under_way += 1
        try:
            is_crowded = self._under_way > _MOST_ALONE and self._has_pipeline
            if is_crowded and request.ByteSize() <= _LARGEST_BYTES and (answer := await self._ride(request, deadline)):
                if answer.HasField("failure"):
                    raise status.from_failure(answer.failure)
                return answer.set
            return await io.unary(self._alone, request, timeout=deadline - now(), wait_for_ready=True)
        finally:
            with self._lock:
                self._under_way -= 1

    async def _ride(self, request: SetRequest, deadline: float) -> PipelineAnswer | None:
        """None if the other end is of a release that has no pipeline."""
        member = _Member(request)
        with self._lock:
            if (convoy := self._gathering) is None or not convoy.takes(deadline):
                convoy = _Convoy(deadline)
                convoy.job = io.start(partial(self._drive, convoy))
                self._gathering = convoy
            convoy.members.append(member)
        try:
            await member.done.wait()
        finally:
            member.has_left = True
        if member.answer:
            return member.answer
        if convoy.trouble is None:
            raise OutcomeUnknown("the call was cut short")
        if convoy.trouble.code() != grpc.StatusCode.UNIMPLEMENTED:
            raise convoy.trouble
        self._has_pipeline = False
        return None

    async def _drive(self, convoy: _Convoy) -> None:
        try:
            try:
                await io.sleep(_GATHER_SECONDS)
            finally:
                with self._lock:
                    if self._gathering is convoy:
                        self._gathering = None
            await self._exchange(convoy)
        except grpc.RpcError as error:
            convoy.trouble = error
        except (ValueError, grpc.aio.UsageError):
            pass  # The client was closed meanwhile.
        finally:
            for member in convoy.members:
                member.done.set()

    async def _exchange(self, convoy: _Convoy) -> None:
        waiting = {number: member for number, member in enumerate(convoy.members) if not member.has_left}
        request = PipelineRequest(calls=(PipelineCall(id=number, set=each.request) for number, each in waiting.items()))
        stream = self._pipeline(request, timeout=convoy.deadline - now(), wait_for_ready=True)
        while frame := await io.read(stream):
            for answer in frame.answers:
                member = waiting.pop(answer.id)
                member.answer = answer
                if waiting:  # The last one stays until the call has ended, and so holds a fork back.
                    member.done.set()
