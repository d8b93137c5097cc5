"""Makes the whole fleet hear of a write before it is acknowledged."""

import asyncio
from collections.abc import Callable, Sequence

from warmside.errors import OutcomeUnknown
from warmside.v1.link_pb2 import Change
from warmside.wire.clock import now
from warmside_common.metrics.timings import Timings
from warmside_server.coherence.audience import Audience
from warmside_server.coherence.directory import Holder
from warmside_server.coherence.membership import Term
from warmside_server.coherence.peers import Peers


class Announcer:
    def __init__(self, audience: Audience, peers: Peers, policy_revision: Callable[[], int], lease: float) -> None:
        self._audience = audience
        self._peers = peers
        self._policy_revision = policy_revision
        self._patience = 2 * lease + 1
        self.waits = Timings()

    async def announce(self, term: Term, changes: Sequence[Change], writer: Holder | None = None) -> None:
        """Return once no host can serve what a committed write replaced."""
        waits = [self._audience.tell(changes, writer), *self._peers.tell(changes, self._policy_revision())]
        # Only while the lease holds is the roster sure to be complete.
        if now() >= term.deadline:
            term.all_heard = False
            raise OutcomeUnknown("the server lost its lease during the write")
        if all(heard.done() and not heard.cancelled() for heard in waits):
            self.waits.observe(0)
            return
        began = now()
        try:
            async with asyncio.timeout(self._patience):
                for heard in waits:
                    await heard
        except TimeoutError:
            term.all_heard = False
            for heard in waits:
                heard.cancel()
            raise OutcomeUnknown("the write was stored, but another server did not confirm it in time") from None
        finally:
            self.waits.observe(now() - began)

    async def announce_unanswered(self, term: Term, changes: Sequence[Change], cutoff: float) -> None:
        """For a write that the store may have applied, or may yet apply until its cutoff."""
        for change in changes:
            change.uncertain = True
        term.writes.start(self.announce(term, changes))
        await asyncio.sleep(max(0, cutoff - now()))
        await self.announce(term, changes)
