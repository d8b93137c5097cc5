"""Waits until a write to Postgres whose outcome is unknown has either appeared, or never will.

A cutoff bounds only when a commit may begin. The commit then waits for any synchronous standby, for as long as that
takes, and readers see the old rows until it is done.
"""

import asyncio

from warmside.errors import Error, Unavailable
from warmside.wire.clock import now
from warmside_server.stores.postgres.registry import Registry

_RETRY_SECONDS = 0.1


class Commits:
    def __init__(self, registry: Registry) -> None:
        self._registry = registry
        self._turn = asyncio.Lock()
        """Callers share one connection, because the other one renews the lease."""
        self._visible_before = 0.0

    async def wait_for_earlier(self, time: float) -> None:
        """Return once all commits that began before that past time are visible. Raises Unavailable in an outage."""
        async with self._turn:
            while self._visible_before < time:
                if outage := self._registry.endpoint.outage:
                    raise Unavailable(outage)
                sent = now()
                await self._registry.wait_for_commits()
                self._visible_before = sent

    async def outlast(self, cutoff: float) -> None:
        """Return once no write with that cutoff can still appear, however long Postgres takes."""
        await asyncio.sleep(max(0, cutoff - now()))
        while True:
            try:
                return await self.wait_for_earlier(cutoff)
            except Error:
                await asyncio.sleep(_RETRY_SECONDS)
