# Generated from _async/stream_call.py by `make generate`. Do not edit.
"""The call that holds a stream's slot."""

import os

from warmside import _blocking_io as io
from warmside._sync.connection import Connection
from warmside._sync.retries import RETRY_DELAYS
from warmside._sync.streaming import OpenEnded
from warmside.errors import Error, Overloaded, Unavailable
from warmside.v1.files_pb2 import StreamRequest, StreamResponse
from warmside.wire.clock import now
from warmside.wire.durations import seconds_in
from warmside.wire.methods import files as rpc


class StreamCall:
    """Follows the call in the background, and resumes it when the sidecar has restarted."""

    def __init__(
        self, connection: Connection, call: OpenEnded[StreamRequest, StreamResponse], grant: StreamResponse
    ) -> None:
        self.closed = False
        self._connection = connection
        self._call = call
        self._grant = grant
        self._ending = "the stream was closed"
        self._owner = os.getpid(), connection.closings
        self._job = io.start(self._follow, daemon=True)

    def close(self) -> None:
        self.closed = True
        self._call.close()

    def ending(self) -> str:
        io.finish(self._job)
        return self._ending

    def _follow(self) -> None:
        latest: StreamResponse | None = self._grant
        try:
            while latest is not None:
                seconds = seconds_in(latest.resume_within)
                try:
                    latest = self._call.next()
                except Unavailable as error:
                    latest = self._resume(now() + seconds, error)
        except Error as error:
            if not self.closed:
                self._ending = str(error)

    def _resume(self, deadline: float, failure: Error) -> StreamResponse:
        request = StreamRequest()
        request.CopyFrom(self._call.request)
        request.resume.CopyFrom(self._grant)
        while True:
            self._call = call = OpenEnded(self._connection, rpc.STREAM, request)
            # Checked after the call is in place, so that `close` on another thread cannot miss it. Under gevent, this
            # job also lives on in a forked child.
            if (
                self.closed
                or self._owner != (os.getpid(), self._connection.closings)
                or (left := deadline - now()) <= 0
            ):
                raise failure
            try:
                return call.start(min(left, self._connection.timeout))
            except (Unavailable, Overloaded):
                io.sleep(max(0, min(RETRY_DELAYS[0], deadline - now())))
