"""PipelineService: ValueService's calls, many at a time on one stream."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator
from functools import partial
from typing import Any

from warmside.errors import InvalidArgument, Overloaded
from warmside.v1 import pipeline_pb2 as pb
from warmside.wire.clock import now
from warmside.wire.durations import seconds_in
from warmside.wire.fields import field_head
from warmside.wire.limits import MAX_BATCH_KEYS, MIB
from warmside_common.admission import Bound
from warmside_common.rpc.deferred import Deferred
from warmside_common.rpc.failures import failure_of
from warmside_common.rpc.outbox import Outbox
from warmside_common.rpc.router import call_deadline, encoded
from warmside_common.services.values import ValueService

_MAX_UNANSWERED = 1024
_CALLS_PER_ITERATION = 128
_MAX_UNSENT_BYTES = 8 * MIB
_FIRST_GUESS, _MIN_GUESS = MIB, MIB // 16
_FIELDS = {field.name: field.number for field in pb.PipelineAnswer.DESCRIPTOR.fields}


class PipelineService:
    def __init__(self, values: ValueService, calls: Bound) -> None:
        self.values = values
        self.calls = calls
        self.guessed_bytes = _FIRST_GUESS
        """A read in flight counts as an unsent answer of about the size of the latest ones."""

    async def Pipeline(self, frames: AsyncIterator[pb.PipelineRequest]) -> AsyncGenerator[bytes, None]:
        pipeline = _Pipeline(self)
        listener = asyncio.create_task(pipeline.listen(frames))
        try:
            async for answers in pipeline.outbox.frames():
                yield b"".join(answers)
                pipeline.note_sent(len(answers))
            await listener
        finally:
            listener.cancel()


class _Pipeline:
    def __init__(self, service: PipelineService) -> None:
        self._service = service
        self._unanswered = self._reads = 0
        self._some_sent = asyncio.Event()
        self.outbox: Outbox[bytes] = Outbox()
        """Encoded PipelineResponses of one answer each. Several of those, concatenated, are one PipelineResponse."""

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
                    self._begin(call, arrived)
            while self._unanswered:
                await self._until_some_are_sent()
        finally:
            self.outbox.close()

    def _is_full(self) -> bool:
        owed = self.outbox.bytes + self._reads * self._service.guessed_bytes
        return self._unanswered >= _MAX_UNANSWERED or owed >= _MAX_UNSENT_BYTES

    async def _until_some_are_sent(self) -> None:
        self._some_sent.clear()
        await self._some_sent.wait()

    def _begin(self, call: pb.PipelineCall, arrived: float) -> None:
        kind, service = call.WhichOneof("kind") or "", self._service
        self._unanswered += 1
        try:
            service.calls.take()
        except Overloaded as error:
            self._send(call.id, kind, error)
            return
        try:
            result = self._result_of(call, kind, arrived)
        except Exception as error:
            result = Deferred(error)
        self._reads += kind == "get"
        result.deliver_to(partial(self._end, call.id, kind))

    def _result_of(self, call: pb.PipelineCall, kind: str, arrived: float) -> Deferred[Any]:
        values = self._service.values
        if kind == "get":
            return values.Get(call.get)
        deadline = arrived + seconds_in(call.timeout) if call.HasField("timeout") else call_deadline()
        if kind == "set":
            return values.set(call.set, deadline)
        if kind == "delete":
            return values.delete(call.delete, deadline)
        raise InvalidArgument("a call is one of get, set and delete")

    def _end(self, call_id: int, kind: str, outcome: Any) -> None:
        service, size = self._service, self._send(call_id, kind, outcome)
        service.calls.give_back()
        if kind == "get":
            self._reads -= 1
            service.guessed_bytes = max(size, service.guessed_bytes // 2, _MIN_GUESS)

    def _send(self, call_id: int, kind: str, outcome: Any) -> int:
        if isinstance(outcome, Exception):
            kind, outcome = "failure", failure_of(outcome)
        content = encoded(outcome)
        head = pb.PipelineAnswer(id=call_id).SerializeToString() + field_head(_FIELDS[kind], len(content))
        size = len(head) + len(content)
        self.outbox.put(field_head(pb.PipelineResponse.ANSWERS_FIELD_NUMBER, size) + head + content, size)
        return size
