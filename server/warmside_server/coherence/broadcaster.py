"""Sends a write's invalidations to the whole fleet, and waits for their acknowledgements."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence

from warmside.errors import OutcomeUnknown
from warmside.v1.link_pb2 import Change
from warmside.wire.clock import now
from warmside_common.metrics.timings import Timings
from warmside_server.coherence.directory import Holder
from warmside_server.coherence.peers import Peers
from warmside_server.coherence.subscribers import Subscribers
from warmside_server.coherence.term import Term


class Broadcaster:
    def __init__(
        self, subscribers: Subscribers, peers: Peers, policy_revision: Callable[[], int], lease: float
    ) -> None:
        self._subscribers = subscribers
        self._peers = peers
        self._policy_revision = policy_revision
        self._timeout = 2 * lease + 1
        self.waits = Timings()

    async def broadcast(self, term: Term, changes: Sequence[Change], writer: Holder | None = None) -> None:
        """Return once no host can serve the old values of a committed write."""
        waits = [self._subscribers.notify(changes, writer), *self._peers.notify(changes, self._policy_revision())]
        # The roster is complete only while the lease holds.
        if now() >= term.deadline:
            term.all_acknowledged = False
            raise OutcomeUnknown("the server lost its lease during the write")
        if all(acknowledged.done() and not acknowledged.cancelled() for acknowledged in waits):
            self.waits.observe(0)
            return
        began = now()
        try:
            async with asyncio.timeout(self._timeout):
                for acknowledged in waits:
                    await acknowledged
        except TimeoutError:
            term.all_acknowledged = False
            for acknowledged in waits:
                acknowledged.cancel()
            raise OutcomeUnknown("the write was stored, but another server did not confirm it in time") from None
        finally:
            self.waits.observe(now() - began)

    async def broadcast_unknown_outcome(self, term: Term, changes: Sequence[Change], decided: Awaitable[None]) -> None:
        """Invalidate now, because the store may have applied the write, and again when it no longer can."""
        for change in changes:
            change.uncertain = True
        term.writes.start(self.broadcast(term, changes))
        await decided
        await self.broadcast(term, changes)
