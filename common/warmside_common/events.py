"""Creates events and sends them to the fleet's log."""

import asyncio
import json
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from typing import Any

from warmside.errors import Error, OutcomeUnknown
from warmside.v1 import events_pb2 as pb
from warmside_common.tasks import Tasks

MISSED = "events_missed"
PUBLISHED = ("content_added", "stream_started", "stream_ended", "content_deleted")
EMITTED = (
    "cache_hit",
    "cache_miss",
    "hot_content_detected",
    "ssd_cache_full",
    "nas_unavailable",
    "nas_recovered",
    "rate_limit_exceeded",
    "cache_error",
    MISSED,
)
_MAX_UNSENT = 10_000
_BATCH, _BATCH_BYTES = 500, 64 * 1024
_GATHER_SECONDS = 0.1
_RETRY_SECONDS = 0.25


def new_event(kind: str, host: str, path: str, user: str, details: str) -> pb.Event:
    event = pb.Event(type=kind, host=host, path=path, user=user, details=details)
    event.time.GetCurrentTime()
    return event


def missed_event() -> pb.Event:
    return new_event(MISSED, "", "", "", "{}")


class EventOutbox:
    """Sends events in batches. Emitting never waits or fails. Events that an outage loses are marked as a gap."""

    def __init__(self, host: str, record: Callable[[Sequence[pb.Event]], Awaitable[object]], tasks: Tasks) -> None:
        self._host = host
        self._record = record
        self._unsent: deque[pb.Event] = deque()
        self._wakeup = asyncio.Event()
        tasks.start(self._send())

    def emit(self, kind: str, *, path: str = "", user: str = "", host: str = "", **details: Any) -> None:
        self.put(new_event(kind, host or self._host, path, user, json.dumps(details)))

    def put(self, event: pb.Event) -> None:
        if len(self._unsent) >= _MAX_UNSENT:
            self._unsent.popleft()
            self._unsent[0] = missed_event()
        self._unsent.append(event)
        self._wakeup.set()

    def _take_batch(self) -> list[pb.Event]:
        batch: list[pb.Event] = []
        size = 0
        while self._unsent and len(batch) < _BATCH and size < _BATCH_BYTES:
            batch.append(self._unsent.popleft())
            size += batch[-1].ByteSize()
        return batch

    async def _send(self) -> None:
        while await self._wakeup.wait():
            await asyncio.sleep(_GATHER_SECONDS)
            self._wakeup.clear()
            # Later events wait for the next round. Otherwise a steady load would be sent a few events at a time.
            gathered = len(self._unsent)
            while gathered > 0 and (batch := self._take_batch()):
                try:
                    await self._record(batch)
                    gathered -= len(batch)
                except OutcomeUnknown:
                    self._unsent.appendleft(missed_event())  # A gap is better than a duplicate.
                    await asyncio.sleep(_RETRY_SECONDS)
                except Error:
                    self._unsent.extendleft(reversed(batch))
                    await asyncio.sleep(_RETRY_SECONDS)
