"""The async client's channel, which sends the reads and writes of concurrent callers together.

A call goes by itself if no other is in flight. Otherwise it joins the calls of the same loop iteration, which become
one Pipeline request. Each has its own answer there, so none waits for another, and a failure looks as it would alone.

A batch takes longer to begin than a lone call. So a write that cannot join one first waits for the earlier batches that
write its keys. So does any write that follows a cancelled one. Otherwise the older value could land on top of it.
"""

import asyncio
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from warmside.v1 import pipeline_pb2 as pb
from warmside.v1.link_pb2 import Failure
from warmside.wire import status
from warmside.wire.clock import now
from warmside.wire.method import Request, Response, Unary
from warmside.wire.methods import pipeline, values
from warmside.wire.status import NOT_APPLIED, Code, RpcError
from warmside.wire.transport.aio import Channel
from warmside.wire.transport.endpoint import Endpoint, timed_out

_KINDS = {values.GET.path: "get", values.SET.path: "set", values.DELETE.path: "delete"}
_WRITTEN_KEYS: dict[str, Callable[[Any], Collection[str] | None]] = {
    **dict.fromkeys((values.SET.path, values.DELETE.path, values.TOUCH.path), lambda request: [request.key]),
    **dict.fromkeys((values.DELETE_MANY.path, values.TOUCH_MANY.path), lambda request: request.keys),
    **dict.fromkeys((values.INVALIDATE.path, values.INVALIDATE_PREFIX.path, values.CLEAR.path), lambda request: None),
    values.SET_MANY.path: lambda request: [item.key for item in request.items],
}
"""None stands for any key."""
_MAX_CALLS = 32
_MAX_CALL_BYTES = 32 * 1024
_SAME_DEADLINE_SECONDS = 0.01


@dataclass
class _Batch:
    deadline: float
    request: pb.PipelineRequest = field(default_factory=pb.PipelineRequest)
    waiting: list[asyncio.Future[Any]] = field(default_factory=list)
    """By the id of each call."""
    writes: dict[str, asyncio.Future[Any]] = field(default_factory=dict)
    """The last of each key."""


class GatheringChannel(Channel):
    def __init__(self, endpoint: Endpoint) -> None:
        self._in_flight = 0
        self._open: dict[tuple[asyncio.AbstractEventLoop, bool], _Batch] = {}
        """Reads and writes go apart, because a token that may only read would fail the whole request."""
        self._sending: dict[asyncio.Task[None], _Batch] = {}
        self._last_writes: dict[str, asyncio.Future[Any]] = {}
        """By key, of all batches that have not ended."""
        super().__init__(endpoint)

    def after_fork(self) -> None:
        super().after_fork()
        self._in_flight, self._open, self._sending, self._last_writes = 0, {}, {}, {}

    async def unary(self, method: Unary[Request, Response], request: Request, deadline: float) -> Response:
        if (kind := _KINDS.get(method.path)) is None:
            return await self._alone(method, request, deadline)
        answer = self._join(kind, request, deadline) if self._in_flight and self._ready() else None
        self._in_flight += 1
        try:
            response: Response | RpcError | None = await answer if answer else None
            if response is None:
                return await self._alone(method, request, deadline)
        finally:
            self._in_flight -= 1
        if isinstance(response, RpcError):
            raise response
        return response

    async def _alone(self, method: Unary[Request, Response], request: Request, deadline: float) -> Response:
        if self._sending and (keys_of := _WRITTEN_KEYS.get(method.path)):
            loop, keys = asyncio.get_running_loop(), keys_of(request)
            if earlier := [
                task
                for task, batch in self._sending.copy().items()
                if task.get_loop() is loop and not batch.writes.keys().isdisjoint(keys or batch.writes)
            ]:
                await asyncio.wait(earlier, timeout=deadline - now())
                if now() >= deadline:
                    raise timed_out(sent=False)
        return await super().unary(method, request, deadline)

    def _join(self, kind: str, request: Any, deadline: float) -> asyncio.Future[Any] | None:
        """The future has the response or the failure. With None, at once or later, the call must go by itself."""
        if kind == "set" and request.ByteSize() > _MAX_CALL_BYTES:
            return None
        if kind != "get" and (last := self._last_writes.get(request.key)) and last.cancelled():
            return None
        group = (loop := asyncio.get_running_loop()), kind == "get"
        batch = self._open.get(group)
        if batch is None or len(batch.waiting) == _MAX_CALLS or abs(deadline - batch.deadline) > _SAME_DEADLINE_SECONDS:
            batch = self._open[group] = _Batch(deadline)
            self._sending[task := loop.create_task(self._send(group, batch), name="warmside")] = batch
            task.add_done_callback(self._forget)
        getattr(batch.request.calls.add(id=len(batch.waiting)), kind).CopyFrom(request)
        batch.waiting.append(answer := loop.create_future())
        if kind != "get":
            self._last_writes[request.key] = batch.writes[request.key] = answer
        return answer

    def _forget(self, task: asyncio.Task[None]) -> None:
        for key, answer in self._sending.pop(task).writes.items():
            if self._last_writes.get(key) is answer:
                self._last_writes.pop(key, None)

    async def _send(self, group: tuple[asyncio.AbstractEventLoop, bool], batch: _Batch) -> None:
        """It starts in the next loop iteration."""
        if self._open.get(group) is batch:
            del self._open[group]
        for place in reversed(range(len(batch.waiting))):
            if batch.waiting[place].cancelled():
                del batch.request.calls[place]
        if len(batch.request.calls) < (1 if batch.writes else 2):  # A lone read is quicker by itself.
            _settle_rest(batch.waiting, None)
            return
        failure = RpcError(Code.UNAVAILABLE, "the call got no answer")
        try:
            stream = await self.stream(
                pipeline.PIPELINE, batch.request, connect_by=batch.deadline, deadline=batch.deadline
            )
            try:
                await stream.deliver(partial(_answer, batch.waiting))
            finally:
                stream.cancel()
        except RpcError as error:
            # The stream's trailers do not say whether one of its writes was applied.
            trailers = [each for each in error.trailers if each != NOT_APPLIED or group[1]]
            failure = RpcError(error.code, error.details, trailers, sent=error.sent)
        finally:
            _settle_rest(batch.waiting, failure)


def _settle_rest(waiting: list[asyncio.Future[Any]], failure: RpcError | None) -> None:
    for answer in waiting:
        if not answer.done():
            answer.set_result(failure)


def _answer(waiting: list[asyncio.Future[Any]], response: pb.PipelineResponse) -> None:
    for answer in response.answers:
        if not (future := waiting[answer.id]).done():
            outcome = getattr(answer, answer.WhichOneof("kind") or "failure")
            future.set_result(_status_of(outcome) if type(outcome) is Failure else outcome)


def _status_of(failure: Failure) -> RpcError:
    error = status.to_rpc(status.build(Code(failure.code), failure.kind, failure.message, failure.maybe_applied))
    return RpcError(Code(failure.code), error.details, error.trailers)
