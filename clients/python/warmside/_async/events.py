"""The fleet's events about files and streams."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from pathlib import PurePath
from typing import Any

from warmside import _asyncio_io as io
from warmside._async.connection import AsyncConnection
from warmside._async.streaming import AsyncOpenEnded
from warmside.errors import InvalidArgument, Unavailable
from warmside.media_results import MediaEvent
from warmside.v1 import events_pb2 as pb
from warmside.wire import values
from warmside.wire.limits import check_key, check_keys, check_path
from warmside.wire.methods import events as rpc


class AsyncSubscription:
    """Iterates over events until it is closed. After a break it resumes where it was."""

    def __init__(self, started: AsyncOpenEnded[pb.SubscribeRequest, pb.SubscribeResponse]) -> None:
        self._stream = started
        self._received: deque[pb.Event] = deque()

    def close(self) -> None:
        self._stream.close()
        self._received.clear()

    def __aiter__(self) -> AsyncSubscription:
        return self

    async def __anext__(self) -> MediaEvent:
        while not self._received:
            response = None
            with suppress(Unavailable):
                response = await self._stream.next()
            if not (response := response or await self._stream.restart()):
                raise StopAsyncIteration
            self._stream.request.after = response.cursor
            self._received += response.events
        return MediaEvent.from_proto(self._received.popleft())

    async def __aenter__(self) -> AsyncSubscription:
        return self

    async def __aexit__(self, *exception: object) -> None:
        self.close()


class AsyncEvents:
    def __init__(self, connection: AsyncConnection) -> None:
        self._connection = connection

    @io.opener
    async def subscribe(
        self, types: Iterable[str] = (), *, prefix: str = "", after: str | None = None
    ) -> AsyncSubscription:
        """Events of these types, or of all, about paths with that prefix: from now on, or after an event's id."""
        request = pb.SubscribeRequest(
            types=check_keys([types] if isinstance(types, str) else types, "type"),
            path_prefix=check_key(prefix, "prefix", allow_empty=True),
            after=check_key(after or "", "event's id", allow_empty=True),
        )
        stream = AsyncOpenEnded(self._connection, rpc.SUBSCRIBE, request)
        request.after = (await stream.start()).cursor
        return AsyncSubscription(stream)

    async def publish(self, type: str, /, path: str | PurePath, user: str = "", **details: Any) -> None:
        """Publish content_added, stream_started, stream_ended or content_deleted, and wait for its effect."""
        document = values.encode(details)
        if not document.HasField("json"):
            raise InvalidArgument("an event's details are JSON data, without bytes")
        request = pb.PublishRequest(
            type=check_key(type, "type"),
            path=check_path(path),
            user=check_key(user, "user", allow_empty=True),
            details=document.json,
        )
        await self._connection.write(rpc.PUBLISH, request)
