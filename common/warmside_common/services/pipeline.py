"""PipelineService: ValueService's calls, many at a time on one stream."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import suppress

from warmside.errors import InvalidArgument
from warmside.v1 import pipeline_pb2 as pb
from warmside.wire.clock import now
from warmside.wire.durations import seconds_in
from warmside.wire.limits import MAX_BATCH_KEYS, MIB
from warmside_common.bounds import Bound
from warmside_common.rpc.failures import failure_of
from warmside_common.rpc.outbox import Outbox
from warmside_common.rpc.router import seconds_left
from warmside_common.services.values import ValueService
from warmside_common.tasks import Tasks

_MAX_UNANSWERED = 1024
_CALLS_PER_ITERATION = 128
_MAX_UNSENT_BYTES = 8 * MIB
_FIRST_GUESS, _MIN_GUESS = MIB, MIB // 16
"""A read in flight counts as an unsent answer of about the size of the latest ones."""


class PipelineService:
    def __init__(self, values: ValueService) -> None:
        self._values = values
        self._in_flight = Bound(10_000, "pipelined calls")

    async def Pipeline(self, frames: AsyncIterator[pb.PipelineRequest]) -> AsyncGenerator[pb.PipelineResponse, None]:
        pipeline = _Pipeline(self._values, self._in_flight)
        listener = asyncio.create_task(pipeline.listen(frames))
        try:
            async for answers in pipeline.outbox.frames():
                yield pb.PipelineResponse(answers=answers)
                pipeline.note_sent(len(answers))
            await listener
        finally:
            listener.cancel()
            await pipeline.tasks.cancel()


def _answer_to_get(response: bytes) -> pb.PipelineAnswer:
    answer = pb.PipelineAnswer()
    answer.get.SetInParent()
    answer.get.MergeFromString(response)
    return answer


class _Pipeline:
    def __init__(self, values: ValueService, in_flight: Bound) -> None:
        self._values = values
        self._in_flight = in_flight
        self._unanswered = 0
        self._reads, self._guessed_bytes = 0, _FIRST_GUESS
        self._some_sent = asyncio.Event()
        self.outbox: Outbox[pb.PipelineAnswer] = Outbox()
        self.tasks = Tasks()

    def note_sent(self, answers: int) -> None:
        self._unanswered -= answers
        self._some_sent.set()

    async def listen(self, frames: AsyncIterator[pb.PipelineRequest]) -> None:
        try:
            async for frame in frames:
                if len(frame.calls) > MAX_BATCH_KEYS:
                    raise InvalidArgument(f"a request has at most {MAX_BATCH_KEYS:,} calls, not {len(frame.calls):,}")
                arrived = now()
                for number, call in enumerate(frame.calls, 1):
                    if not number % _CALLS_PER_ITERATION:
                        await asyncio.sleep(0)  # Lets a heartbeat through.
                    while self._is_full():
                        await self._until_some_are_sent()
                    self._unanswered += 1
                    self._begin(call, arrived)
            while self._unanswered:
                await self._until_some_are_sent()
        finally:
            self.outbox.close()

    def _is_full(self) -> bool:
        owed = self.outbox.bytes + self._reads * self._guessed_bytes
        return self._unanswered >= _MAX_UNANSWERED or owed >= _MAX_UNSENT_BYTES

    async def _until_some_are_sent(self) -> None:
        self._some_sent.clear()
        await self._some_sent.wait()

    def _begin(self, call: pb.PipelineCall, arrived: float) -> None:
        hit = None
        if call.HasField("get"):
            with suppress(InvalidArgument):  # `get` raises it again, for this call alone.
                hit = self._values.hit(call.get)
        if hit is not None:
            answer = _answer_to_get(hit)
            answer.id = call.id
            self.outbox.put(answer, len(hit))
        else:
            self._reads += call.HasField("get")
            self.tasks.start(self._answer(call, arrived))

    async def _answer(self, call: pb.PipelineCall, arrived: float) -> None:
        try:
            with self._in_flight:
                answer = await self._work(call, arrived)
        except Exception as error:
            answer = pb.PipelineAnswer(failure=failure_of(error))
        answer.id = call.id
        self.outbox.put(answer, size := answer.ByteSize())
        if call.HasField("get"):
            self._reads -= 1
            self._guessed_bytes = max(size, self._guessed_bytes // 2, _MIN_GUESS)

    async def _work(self, call: pb.PipelineCall, arrived: float) -> pb.PipelineAnswer:
        timeout = arrived + seconds_in(call.timeout) - now() if call.HasField("timeout") else seconds_left()
        match call.WhichOneof("kind"):
            case "get":
                return _answer_to_get(await self._values.get(call.get))
            case "set":
                return pb.PipelineAnswer(set=await self._values.set(call.set, timeout))
            case "delete":
                return pb.PipelineAnswer(delete=await self._values.delete(call.delete, timeout))
        raise InvalidArgument("a call is one of get, set and delete")
