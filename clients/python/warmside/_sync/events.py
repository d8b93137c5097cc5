# Generated from _async/events.py by `make generate`. Do not edit.
"""The fleet's events about files and streams."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from pathlib import PurePath
from typing import Any

from warmside import _blocking_io as io
from warmside._sync.connection import Connection
from warmside._sync.streaming import OpenEnded
from warmside.errors import InvalidArgument, Unavailable
from warmside.media_results import MediaEvent
from warmside.v1 import events_pb2 as pb
from warmside.wire import values
from warmside.wire.limits import check_key, check_keys, check_path
from warmside.wire.methods import events as rpc


class Subscription:
    """An iterator of `MediaEvent`, and a context manager. After an outage it resumes where it was."""

    def __init__(self, started: OpenEnded[pb.SubscribeRequest, pb.SubscribeResponse]) -> None:
        self._stream = started
        self._received: deque[pb.Event] = deque()

    def close(self) -> None:
        """End the iteration."""
        self._stream.close()
        self._received.clear()

    def __iter__(self) -> Subscription:
        return self

    def __next__(self) -> MediaEvent:
        while not self._received:
            response = None
            with suppress(Unavailable):
                response = self._stream.next()
            if not (response := response or self._stream.restart()):
                raise StopIteration
            self._stream.request.after = response.cursor
            self._received += response.events
        return MediaEvent.from_proto(self._received.popleft())

    def __enter__(self) -> Subscription:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class Events:
    """The fleet's events about files and streams: `cache.events`."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    @io.opener
    def subscribe(
        self, types: Iterable[str] = (), *, prefix: str = "", after: str | None = None
    ) -> Subscription:
        """Follow the fleet's events.

        Args:
            types: The event types. The default is all.
            prefix: Only events whose path starts with this text.
            after: Start after the event with this id, or with `"0"` at the oldest. The default is now.

        Returns:
            The subscription.

        Raises:
            Unavailable: The cache could not be reached in time.
        """
        request = pb.SubscribeRequest(
            types=check_keys([types] if isinstance(types, str) else types, "type"),
            path_prefix=check_key(prefix, "prefix", allow_empty=True),
            after=check_key(after or "", "event's id", allow_empty=True),
        )
        stream = OpenEnded(self._connection, rpc.SUBSCRIBE, request)
        request.after = (stream.start()).cursor
        return Subscription(stream)

    def publish(self, type: str, /, path: str | PurePath, user: str = "", **details: Any) -> None:
        """Publish an event, and wait until it has taken effect on every host.

        Args:
            type: `content_added`, `stream_started`, `stream_ended` or `content_deleted`.
            path: The file's path, relative to the origin.
            user: The viewer. `stream_ended` needs it.
            **details: JSON data, up to 16 KiB.

        Raises:
            OutcomeUnknown: The write got no answer, and may have been applied.
        """
        document = values.encode(details)
        if not document.HasField("json"):
            raise InvalidArgument("an event's details are JSON data, without bytes")
        request = pb.PublishRequest(
            type=check_key(type, "type"),
            path=check_path(path),
            user=check_key(user, "user", allow_empty=True),
            details=document.json,
        )
        self._connection.write(rpc.PUBLISH, request)
