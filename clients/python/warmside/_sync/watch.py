# Generated from _async/watch.py by `make generate`. Do not edit.
"""A stream of changes that outlives its connection."""

from __future__ import annotations

from contextlib import suppress

import warmside
from warmside._sync.streaming import OpenEnded
from warmside.errors import Unavailable
from warmside.v1.values_pb2 import WatchRequest, WatchResponse


class Watch:
    """An iterator of `Event`, and a context manager. After an outage it reconnects, and reports `missed`."""

    def __init__(self, started: OpenEnded[WatchRequest, WatchResponse]) -> None:
        self._stream = started

    def close(self) -> None:
        """End the iteration."""
        self._stream.close()

    def __iter__(self) -> Watch:
        return self

    def __next__(self) -> warmside.Event:
        with suppress(Unavailable):
            if event := self._stream.next():
                return warmside.Event.from_proto(event)
        if self._stream.restart():
            return warmside.Event("missed")
        raise StopIteration

    def __enter__(self) -> Watch:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
