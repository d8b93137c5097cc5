"""PipelineService: ValueService's calls, many at a time on one stream."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator

from warmside.errors import InvalidArgument
from warmside.v1 import pipeline_pb2 as pb
from warmside.v1.values_pb2 import GetResponse
from warmside.wire.clock import now
from warmside.wire.durations import seconds_in
from warmside.wire.limits import MAX_BATCH_KEYS, MIB, check_key, check_namespace
from warmside_common.bounds import Bound
from warmside_common.rpc.failures import failure_of
from warmside_common.rpc.outbox import Outbox
from warmside_common.rpc.router import seconds_left
from warmside_common.services.values import ValueService
from warmside_common.tasks import Tasks

_MAX_UNANSWERED = 1024
_CALLS_PER_ITERATION = 128
_KEYS_PER_READ = 24
"""Several reads overlap in sidecar, server and store, where one large read would leave each idle in turn."""
_QUICK_FAILURE_SECONDS = 0.5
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


class _Pipeline:
    def __init__(self, values: ValueService, in_flight: Bound) -> None:
        self._values = values
        self._in_flight = in_flight
        self._unanswered = 0
        self._reads, self._guessed_bytes = 0, _FIRST_GUESS
        self._misses: dict[str, dict[str, int]] = {}
        """The ids of the reads that have not begun, by namespace and key."""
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
                        self._read_misses()
                        await self._until_some_are_sent()
                    self._unanswered += 1
                    self._begin(call, arrived)
                self._read_misses()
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
        try:
            if not call.HasField("get"):
                self.tasks.start(self._write(call, arrived))
            elif (hit := self._values.hit(call.get)) is not None:
                self.outbox.put(pb.PipelineAnswer(id=call.id, get=GetResponse.FromString(hit)), len(hit))
            else:
                self._add_miss(check_namespace(call.get.namespace), check_key(call.get.key), call.id)
        except InvalidArgument as error:
            self._send(pb.PipelineAnswer(id=call.id, failure=failure_of(error)))

    def _send(self, answer: pb.PipelineAnswer) -> int:
        self.outbox.put(answer, size := answer.ByteSize())
        return size

    def _add_miss(self, namespace: str, key: str, call_id: int) -> None:
        waiting = self._misses.get(namespace, ())
        if key in waiting or len(waiting) == _KEYS_PER_READ:
            self._read_misses()
        self._misses.setdefault(namespace, {})[key] = call_id
        self._reads += 1

    def _read_misses(self) -> None:
        """One read for each namespace, because a batch costs every process much less than its keys would alone."""
        while self._misses:
            self.tasks.start(self._read(*self._misses.popitem()))

    async def _read(self, namespace: str, ids: dict[str, int]) -> None:
        began = now()
        try:
            while ids:
                with self._in_flight:
                    entries, deferred, _ = await self._values.read(namespace, list(ids))
                for entry in entries:
                    self._end_read(pb.PipelineAnswer(id=ids.pop(entry.key), get=GetResponse(entry=entry)))
                for absent in ids.keys() - deferred:
                    self._end_read(pb.PipelineAnswer(id=ids.pop(absent), get=GetResponse()))
        except Exception as error:
            # One key may have failed them all. After a timeout, asking again would only double the wait.
            asks_again = len(ids) > 1 and now() < began + _QUICK_FAILURE_SECONDS
            for key, call_id in ids.items():
                if asks_again:
                    self.tasks.start(self._read(namespace, {key: call_id}))
                else:
                    self._end_read(pb.PipelineAnswer(id=call_id, failure=failure_of(error)))

    def _end_read(self, answer: pb.PipelineAnswer) -> None:
        self._reads -= 1
        self._guessed_bytes = max(self._send(answer), self._guessed_bytes // 2, _MIN_GUESS)

    async def _write(self, call: pb.PipelineCall, arrived: float) -> None:
        timeout = arrived + seconds_in(call.timeout) - now() if call.HasField("timeout") else seconds_left()
        try:
            with self._in_flight:
                match call.WhichOneof("kind"):
                    case "set":
                        answer = pb.PipelineAnswer(set=await self._values.set(call.set, timeout))
                    case "delete":
                        answer = pb.PipelineAnswer(delete=await self._values.delete(call.delete, timeout))
                    case _:
                        raise InvalidArgument("a call is one of get, set and delete")
        except Exception as error:
            answer = pb.PipelineAnswer(failure=failure_of(error))
        answer.id = call.id
        self._send(answer)
