# Generated from _async/watch.py by `make generate`. Do not edit.
"""A stream of changes that outlives its connection."""

from __future__ import annotations

from typing import Any

import grpc

from warmside import _blocking_io as io
from warmside._sync.connection import RETRY_DELAYS, Connection, pauses
from warmside.errors import Unavailable
from warmside.results import Event
from warmside.v1.values_pb2 import WatchRequest
from warmside.wire.clock import now


class Watch:
    """Iterates over events until it is closed. After a break it connects again, and reports "missed"."""

    def __init__(self, connection: Connection, request: WatchRequest) -> None:
        self._connection = connection
        self._request = request
        self._stream: Any = None
        self._closed = False

    def start(self) -> None:
        deadline = now() + self._connection.timeout
        waits = pauses(deadline)
        while not self._closed:
            self._stream = self._connection.stubs.values.Watch(self._request)
            try:
                with io.alarm(deadline - now(), self._stream):
                    io.read(self._stream)
                return
            except grpc.RpcError as error:
                failure = self._connection.translate(error)
            pause = next(waits, None)
            if pause is None or not isinstance(failure, Unavailable):
                raise failure
            io.sleep(pause)

    def close(self) -> None:
        self._closed = True
        io.cancel(self._stream)

    def __iter__(self) -> Watch:
        return self

    def __next__(self) -> Event:
        try:
            if not self._stream.cancelled() and (event := io.read(self._stream)):
                return Event.from_proto(event)
        except grpc.RpcError:
            pass  # If it is more than an outage, starting again raises it.
        while not self._closed:
            try:
                self.start()
            except Unavailable:
                io.sleep(RETRY_DELAYS[0])
            else:
                if not self._closed:
                    return Event("missed")
        raise StopIteration

    def __enter__(self) -> Watch:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
