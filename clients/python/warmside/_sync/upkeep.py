# Generated from _async/upkeep.py by `make generate`. Do not edit.
"""Renews a lease in the background, and knows by its own clock when that has not worked."""

import logging
import os
from collections.abc import Callable

from warmside import _blocking_io as io
from warmside._sync.connection import Connection
from warmside.errors import Conflict, Error
from warmside.wire.clock import now

log = logging.getLogger("warmside")

_RENEWALS_PER_LEASE = 3
_RETRY_SECONDS = 0.1


class Upkeep:
    def __init__(
        self,
        connection: Connection,
        method: str,
        request: object,
        seconds: float,
        *,
        since: float,
        on_lost: Callable[[], object] | None = None,
        renews_late: bool = False,
    ) -> None:
        """With `renews_late`, only a refusal ends it. Otherwise it is over once a lease has gone unrenewed."""
        self._connection = connection
        self._method = method
        self._request = request
        self._seconds = seconds
        self._deadline = since + seconds
        self._on_lost = on_lost
        self._renews_late = renews_late
        self._lost = False
        self._stopped = io.Flag()
        self._pid = os.getpid()
        self._closings = connection.closings
        self._job = io.start(self._keep, daemon=True)  # An event loop keeps no task alive.

    @property
    def is_lost(self) -> bool:
        if not (self._renews_late or self._stopped.is_set()) and now() >= self._deadline:
            self._lost = True
        return self._lost

    @property
    def is_inherited(self) -> bool:
        """A forked child has a copy of this, but the lease is its parent's."""
        return self._pid != os.getpid()

    def stop(self) -> None:
        self._lost = self.is_lost  # From now on the clock no longer counts.
        self._stopped.set()

    def _keep(self) -> None:
        interval = self._seconds / _RENEWALS_PER_LEASE
        while not io.wait(self._stopped, max(_RETRY_SECONDS, self._deadline - self._seconds + interval - now())):
            if not self.is_lost:
                self._renew(interval)
            if self.is_lost and not self._stopped.is_set():
                self._tell()
                return

    def _renew(self, interval: float) -> None:
        if self._connection.closings != self._closings and not self._renews_late:
            self._lost = True
            return
        sent = now()
        patience = interval if self._renews_late else min(interval, self._deadline - sent)
        try:
            self._connection.once(self._method, self._request, min(patience, self._connection.timeout))
        except Conflict:
            self._lost |= not self._stopped.is_set()
        except Error as error:
            log.debug("a renewal failed: %s", error)
        else:
            self._deadline = sent + self._seconds

    def _tell(self) -> None:
        try:
            if self._on_lost:
                io.outcome(self._on_lost())
        except Exception:
            log.exception("on_lost failed")
