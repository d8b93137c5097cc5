# Generated from _async/renewal.py by `make generate`. Do not edit.
"""Renews a lease in the background, and detects its loss by the local clock."""

import logging
import os
from collections.abc import Callable
from functools import partial
from typing import Any

from warmside import _blocking_io as io
from warmside._sync.connection import Connection
from warmside.errors import Conflict, Error
from warmside.wire.clock import now
from warmside.wire.method import Request, Unary

log = logging.getLogger("warmside")

_RENEWALS_PER_LEASE = 3
_RETRY_SECONDS = 0.1


class Renewal:
    def __init__(
        self,
        connection: Connection,
        method: Unary[Request, Any],
        request: Request,
        seconds: float,
        *,
        since: float,
        on_lost: Callable[[], object] | None = None,
        renews_late: bool = False,
    ) -> None:
        """With `renews_late`, only a refusal ends it. Otherwise it also ends after one lease without a renewal."""
        self._connection = connection
        self._send_renewal = partial(connection.once, method, request)
        self._seconds = seconds
        self._deadline = since + seconds
        self._on_lost = on_lost
        self._renews_late = renews_late
        self._lost = self._stopped = False
        self._pid = os.getpid()
        self._closings = connection.closings
        self._interval = seconds / _RENEWALS_PER_LEASE
        self._plan_renewal()

    @property
    def is_lost(self) -> bool:
        if not (self._renews_late or self._stopped) and now() >= self._deadline:
            self._lost = True
        return self._lost

    @property
    def is_inherited(self) -> bool:
        """A forked child has a copy of this, but the lease is its parent's."""
        return self._pid != os.getpid()

    def stop(self) -> None:
        self._lost = self.is_lost  # A stopped lease cannot be lost by the clock.
        self._stopped = True
        self._timer.cancel()

    def _plan_renewal(self) -> None:
        due = self._deadline - self._seconds + self._interval
        self._timer = io.Timer(max(_RETRY_SECONDS, due - now()), self._on_timer)

    def _on_timer(self) -> None:
        if self._stopped or self.is_inherited:  # Under gevent, a timer lives on in a forked child.
            return
        if not self.is_lost:
            self._renew(self._interval)
        if self._stopped:
            return
        if self.is_lost:
            self._call_on_lost()
        else:
            self._plan_renewal()

    def _renew(self, interval: float) -> None:
        if self._connection.closings != self._closings and not self._renews_late:
            self._lost = True
            return
        sent = now()
        timeout = interval if self._renews_late else min(interval, self._deadline - sent)
        try:
            self._send_renewal(min(timeout, self._connection.timeout))
        except Conflict:
            self._lost |= not self._stopped
        except Error as error:
            log.debug("a renewal failed: %s", error)
        else:
            self._deadline = sent + self._seconds

    def _call_on_lost(self) -> None:
        try:
            if self._on_lost:
                io.outcome(self._on_lost())
        except Exception:
            log.exception("on_lost failed")
