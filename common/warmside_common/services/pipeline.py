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
from warmside.wire.transport.framing import Message, size_of
from warmside_common.admission import Bound
from warmside_common.room import Share, Turn
from warmside_common.rpc.deferred import Deferred
from warmside_common.rpc.failures import failure_of
from warmside_common.rpc.outbox import Outbox
from warmside_common.rpc.router import call_deadline, call_turn, encoded
from warmside_common.services.values import ValueService

_MAX_UNANSWERED = 1024
_CALLS_PER_ITERATION = 128
_MAX_UNSENT_BYTES = 8 * MIB
_READ_BYTES = MIB // 16
"""A read in flight counts as an unsent answer of this size. A large answer waits for its own room."""
_FIELDS = {field.name: field.number for field in pb.PipelineAnswer.DESCRIPTOR.fields}


class PipelineService:
    def __init__(self, values: ValueService, calls: Bound) -> None:
        self.values = values
        self.calls = calls

    async def Pipeline(self, frames: AsyncIterator[pb.PipelineRequest]) -> AsyncGenerator[Message, None]:
        turn = call_turn()
        assert turn
        pipeline = _Pipeline(self, turn)
        listener = asyncio.create_task(pipeline.listen(frames))
        try:
            async for answers in pipeline.outbox.frames():
                yield _frame_of(answers)
                pipeline.note_sent(answers)
            await listener
        finally:
            listener.cancel()


_Answer = tuple[tuple[bytes, ...], Share | None]
"""The parts of a PipelineResponse with one answer, and its room. Several responses, concatenated, are one."""


def _frame_of(answers: list[_Answer]) -> Message:
    parts = [part for parts, _ in answers for part in parts]
    return tuple(parts) if any(share for _, share in answers) else b"".join(parts)


class _Pipeline:
    def __init__(self, service: PipelineService, turn: Turn) -> None:
        self._turn = turn
        self._service = service
        self._unanswered = self._reads = 0
        self._some_sent = asyncio.Event()
        self.outbox: Outbox[_Answer] = Outbox()

    def note_sent(self, answers: list[_Answer]) -> None:
        self._unanswered -= len(answers)
        while answers:
            if share := answers.pop()[1]:
                share.release()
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
        owed = self.outbox.bytes + self._reads * _READ_BYTES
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
        turn = self._turn.part(self._turn.deadline) if kind == "get" else None
        if request := None if turn else self._turn.request:  # A write keeps the room of its request until it ends.
            request.retain()
        try:
            result = service.values.get(call.get, turn) if turn else self._write(call, kind, arrived)
        except Exception as error:
            result = Deferred(error)
        self._reads += kind == "get"
        result.deliver_to(partial(self._end, call.id, kind, turn, request))

    def _write(self, call: pb.PipelineCall, kind: str, arrived: float) -> Deferred[Any]:
        values = self._service.values
        deadline = arrived + seconds_in(call.timeout) if call.HasField("timeout") else call_deadline()
        if kind == "set":
            return values.set(call.set, deadline)
        if kind == "delete":
            return values.delete(call.delete, deadline)
        raise InvalidArgument("a call is one of get, set and delete")

    def _end(self, call_id: int, kind: str, turn: Turn | None, request: Share | None, outcome: Any) -> None:
        self._send(call_id, kind, outcome, turn.response if turn else None)
        self._service.calls.give_back()
        self._reads -= kind == "get"
        if request:
            request.release()

    def _send(self, call_id: int, kind: str, outcome: Any, share: Share | None = None) -> None:
        if isinstance(outcome, Exception):
            kind, outcome = "failure", failure_of(outcome)
        length = size_of(content := encoded(outcome))
        head = pb.PipelineAnswer(id=call_id).SerializeToString() + field_head(_FIELDS[kind], length)
        size = len(head) + length
        head = field_head(pb.PipelineResponse.ANSWERS_FIELD_NUMBER, size) + head
        parts = (head, content) if isinstance(content, bytes) else (head, *content)
        self.outbox.put((parts, share), 0 if share else size)
