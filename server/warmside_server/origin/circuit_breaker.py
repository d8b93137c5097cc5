"""The origin's circuit breaker. No I/O.

* Three failures in a row, or one timeout, make it unavailable: calls fail at once, and probes go out at
  growing intervals until one succeeds.
* It is degraded for half a minute after a failure or a slow call, and otherwise healthy.
"""

from collections.abc import Callable

from warmside.v1 import files_pb2 as pb

_FAILURES_IN_A_ROW = 3
_SLOW_SECONDS = 1.0
_DEGRADED_SECONDS = 30.0
_FIRST_RETRY_SECONDS, _LAST_RETRY_SECONDS = 0.5, 5.0
_IDLE_PROBE_SECONDS = 10.0


class CircuitBreaker:
    def __init__(self, now: Callable[[], float]) -> None:
        self._now = now
        self._failures = 0
        self._degraded_until = 0.0
        self._retry_seconds = 0.0
        self.next_probe = now() + _IDLE_PROBE_SECONDS
        self.last_error = ""
        self.last_success: float | None = None

    @property
    def is_open(self) -> bool:
        return self._failures >= _FAILURES_IN_A_ROW

    @property
    def state(self) -> pb.OriginState.ValueType:
        if self.is_open:
            return pb.ORIGIN_STATE_UNAVAILABLE
        return pb.ORIGIN_STATE_DEGRADED if self._now() < self._degraded_until else pb.ORIGIN_STATE_HEALTHY

    def succeeded(self, seconds: float) -> None:
        self.last_success = now = self._now()
        self._failures, self._retry_seconds = 0, 0.0
        self.next_probe = now + _IDLE_PROBE_SECONDS
        if seconds >= _SLOW_SECONDS:
            self._degraded_until = now + _DEGRADED_SECONDS

    def failed(self, error: str, *, timed_out: bool = False) -> None:
        now = self._now()
        self.last_error, self._degraded_until = error, now + _DEGRADED_SECONDS
        self._failures += _FAILURES_IN_A_ROW if timed_out else 1
        if not self.is_open:
            self.next_probe = now  # Probe at once, so that an outage is noticed even without calls.
        elif not self._retry_seconds or now >= self.next_probe:
            self._retry_seconds = min(_LAST_RETRY_SECONDS, 2 * self._retry_seconds or _FIRST_RETRY_SECONDS)
            self.next_probe = now + self._retry_seconds
