# Generated from _async/circuit_breaker.py by `make generate`. Do not edit.
"""Stops callers from waiting repeatedly for a cache that is down, if they can do without it.

Only an outage opens it. A cache that refuses a call, even with Overloaded, answers quickly and may serve the next one.
"""

import logging
import threading
from collections.abc import Callable
from typing import Any

from warmside import _blocking_io as io
from warmside._sync.connection import Connection
from warmside.errors import Error, Overloaded, Unavailable
from warmside.v1.values_pb2 import ListKeysRequest
from warmside.wire.clock import now
from warmside.wire.methods import values as rpc
from warmside.wire.transport import forks

log = logging.getLogger("warmside")

_PROBE_SECONDS = 0.25
_IDLE_SECONDS = 600


class CircuitBreaker:
    """While it is open, a background probe checks for the end of the outage, so that callers do not have to."""

    def __init__(self, connection: Connection, namespace: str, timeout: float) -> None:
        self._connection = connection
        self._namespace = namespace
        self._timeout = timeout
        self._last_asked = 0.0
        self.after_fork()
        forks.watch(self)

    def after_fork(self) -> None:
        self._lock = threading.Lock()
        self._open_until = 0.0
        """The probe keeps extending this. If the probe dies, for example with its event loop, the breaker closes."""
        self._probe: io.Job | None = None

    def is_open(self) -> bool:
        self._last_asked = now()
        return self._last_asked < self._open_until

    def call(self, work: Callable[[], Any], otherwise: Any) -> Any:
        """The result of a call to the cache, or `otherwise` if the cache is down or overloaded."""
        if self.is_open():
            return otherwise
        try:
            return work()
        except Overloaded:
            return otherwise
        except Unavailable as error:
            self.trip(error)
            return otherwise

    def trip(self, error: Unavailable) -> None:
        with self._lock:
            if not self.is_open():
                log.warning("computing without the cache until it is back: %s", error)
                self._stay_open()
                self._probe = io.start(self._probe_until_back, daemon=True)

    def reset(self) -> None:
        self._open_until = 0.0

    def _stay_open(self) -> None:
        self._open_until = now() + self._timeout + 8 * _PROBE_SECONDS

    def _probe_until_back(self) -> None:
        # A listing reaches the store, and does not change the statistics.
        request = ListKeysRequest(namespace=self._namespace, page_size=1)
        while now() < min(self._open_until, self._last_asked + _IDLE_SECONDS):
            self._stay_open()
            if self._answers(request):
                log.info("the cache is back")
                self.reset()
                return
            io.sleep(_PROBE_SECONDS)

    def _answers(self, request: ListKeysRequest) -> bool:
        try:
            self._connection.once(rpc.LIST_KEYS, request, self._timeout)
        except Error as error:
            return not isinstance(error, Unavailable)
        return True
