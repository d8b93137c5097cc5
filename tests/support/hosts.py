"""A simulated sidecar. Its Link is real, but it keeps no copies."""

import asyncio
import time

from warmside.v1.status_pb2 import HostStatus
from warmside.wire.address import HostPort
from warmside.wire.credentials import Credentials
from warmside_sidecar.link.session import Session

_STATUS = HostStatus(activity={"tiers": [{"tier": tier, "hits": 9, "timed": 9, "seconds": 1} for tier in range(1, 5)]})
"""A real sidecar sends one each second."""


class Host:
    def __init__(self, address, number):
        self.leased, self.heard = asyncio.Event(), 0
        self._report_at = time.monotonic()
        self.session = Session(HostPort.parse(address), Credentials(), f"host-{number}", self)
        self.running = asyncio.create_task(self.session.run())

    def on_lease(self, session, deadline):
        self.leased.set()
        if time.monotonic() >= self._report_at:
            self._report_at += 1
            session.report_status(_STATUS)

    def on_changes(self, changes):
        self.heard += len(changes)

    def on_end(self, session):
        self.leased.clear()

    def ask(self, size=0, **request):
        """A future of the reply, or of the error."""
        reply = asyncio.Future()
        self.session.request(reply.set_result, size, **request)
        return reply

    async def leave(self):
        assert self.leased.is_set(), "a lease was lost"
        self.session.leave()
        await self.running
        await self.session.aclose()
