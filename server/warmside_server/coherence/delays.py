"""Names the hosts and servers whose slow acknowledgements delay writes. No I/O, except for the log.

Each server times its own sidecars, so one server counts each delay. Its acknowledgement names the host to the writer's
server, which only logs it.
"""

import logging
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from cachetools import TTLCache

from warmside.v1.peers_pb2 import Acknowledgement
from warmside.v1.status_pb2 import SlowHost

log = logging.getLogger(__name__)

_SLOW_SECONDS = 0.1
_WINDOW_SECONDS = 60
_MAX_TICK_SECONDS = 0.07
"""A little more than the time between two ticks."""
_MAX_TRACKED, _MAX_NAMED = 100, 10
_MAX_NAME_LENGTH = 253


@dataclass
class _Span:
    """An unbroken time in which some slow acknowledgement of one host was outstanding."""

    start: float
    end: float
    last_wait: float


class Delays:
    def __init__(self, now: Callable[[], float]) -> None:
        self._now = now
        self._ticked_at, self._time_at_tick = now(), 0.0
        self._spans: TTLCache[str, deque[_Span]] = TTLCache(_MAX_TRACKED, _WINDOW_SECONDS, self.time)
        self._logged: TTLCache[str, bool] = TTLCache(_MAX_NAMED, _WINDOW_SECONDS, self.time)
        self._last_host, self._last_end = "", 0.0

    def time(self) -> float:
        """A clock that stops when the ticks do, so that nobody is blamed for this server's own pause."""
        return self._time_at_tick + min(self._now() - self._ticked_at, _MAX_TICK_SECONDS)

    def tick(self) -> None:
        self._time_at_tick, self._ticked_at = self.time(), self._now()

    def note_host(self, host: str, sent: float) -> None:
        """The host has acknowledged an invalidation that was sent at that time, or its lease has ended the wait."""
        if (wait := (end := self.time()) - sent) < _SLOW_SECONDS:
            return
        host = host[:_MAX_NAME_LENGTH]
        start, spans = sent, self._spans.get(host, deque())
        while spans and spans[0].end <= end - _WINDOW_SECONDS:
            spans.popleft()
        while spans and spans[-1].end >= start:
            start = min(start, spans.pop().start)
        spans.append(_Span(start, end, wait))
        self._spans[host], self._last_host, self._last_end = spans, host, end
        self._log(f"the host {host!r}", wait)

    def explain(self, acknowledgement: Acknowledgement, received: float) -> None:
        """Tell another server how long its announcement has waited for the sidecars here, and for which one."""
        acknowledgement.wait_seconds = self.time() - received
        if acknowledgement.wait_seconds >= _SLOW_SECONDS and self._last_end > received:
            acknowledgement.slow_host = self._last_host

    def note_server(self, address: str, sent: float, acknowledgement: Acknowledgement) -> None:
        if host := acknowledgement.slow_host:
            self._log(f"the host {host!r}, which is linked to the server at {address},", acknowledgement.wait_seconds)
        if (own_share := self.time() - sent - acknowledgement.wait_seconds) >= _SLOW_SECONDS:
            self._log(f"the server at {address}", own_share)

    def slow_hosts(self) -> list[SlowHost]:
        """The slowest of the last minute, in that order."""
        since, hosts = self.time() - _WINDOW_SECONDS, []
        for name in list(self._spans):
            if spans := [span for span in self._spans.get(name, ()) if span.end > since]:
                seconds = sum(span.end - max(span.start, since) for span in spans)
                hosts.append(SlowHost(name=name, delay_seconds=seconds, last_wait_seconds=spans[-1].last_wait))
        return sorted(hosts, key=lambda host: -host.delay_seconds)[:_MAX_NAMED]

    def _log(self, culprit: str, seconds: float) -> None:
        if culprit not in self._logged and len(self._logged) < _MAX_NAMED:
            self._logged[culprit] = True
            log.warning("%s took %.1f s to acknowledge a change, which delays writes", culprit, seconds)
