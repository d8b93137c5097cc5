"""Keeps a backlog of requests in the sidecar, so that a heartbeat waits behind few of them. No I/O.

* The server reads a Link in order, so its answer to a heartbeat proves that it has read every earlier frame.
* Frames leave in order. Only heartbeats pass them.
* Requests are counted by their weight: a batch of many keys counts as several.
* The backlog is bounded, at one or two seconds of a server's work.
"""

from collections import deque
from collections.abc import Iterator

from warmside.v1.link_pb2 import LinkRequest

MAX_UNREAD_REQUESTS = 256
MAX_HELD_REQUESTS = 4000


class SendWindow:
    def __init__(self) -> None:
        self.held: deque[tuple[LinkRequest, int]] = deque()
        """The frames that have not been sent, each with its number of requests."""
        self._queued = self._sent = self._read = 0
        self._heartbeats: deque[tuple[float, int]] = deque()
        """Each unanswered heartbeat's time, and the number of requests that were sent before it."""

    @property
    def is_full(self) -> bool:
        return self._queued - self._sent >= MAX_HELD_REQUESTS

    def hold(self, frame: LinkRequest, requests: int) -> None:
        self.held.append((frame, requests))
        self._queued += requests

    def sendable(self, unanswered: int) -> Iterator[LinkRequest]:
        while self.held and min(unanswered, self._sent - self._read) < MAX_UNREAD_REQUESTS:
            frame, requests = self.held.popleft()
            self._sent += requests
            yield frame

    @property
    def needs_heartbeat(self) -> bool:
        """Whether frames are held, and no heartbeat is on its way that would release them."""
        return bool(self.held) and not (self._heartbeats and self._heartbeats[-1][1] == self._sent)

    def note_heartbeat(self, sent_at: float) -> None:
        self._heartbeats.append((sent_at, self._sent))

    def note_lease(self, heartbeat_sent_at: float) -> None:
        while self._heartbeats and self._heartbeats[0][0] <= heartbeat_sent_at:
            self._read = self._heartbeats.popleft()[1]
