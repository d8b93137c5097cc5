"""Sends a write's invalidations to the whole fleet, and waits for their acknowledgements."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from functools import partial, reduce
from operator import or_

from warmside.errors import OutcomeUnknown
from warmside.v1.link_pb2 import Change
from warmside.wire.clock import now
from warmside_common import masks
from warmside_common.metrics.reads import Timings
from warmside_server.coherence.directory import Holder
from warmside_server.coherence.peers import OnProgress, Peers
from warmside_server.coherence.subscribers import Subscribers
from warmside_server.coherence.term import Term


class _Progress:
    """Combines the reports of all servers. A change is pending while any of them says so."""

    def __init__(self, everything: int) -> None:
        self._pending = everything
        self._by_server: list[int] = []
        self._report: OnProgress | None = None

    def new_listener(self) -> OnProgress:
        self._by_server.append(self._pending)
        return partial(self._note, len(self._by_server) - 1)

    def report_to(self, report: OnProgress | None) -> None:
        self._report = report
        self._combine()

    def _note(self, server: int, pending: int) -> None:
        self._by_server[server] &= pending  # An announcement may be sent again.
        self._combine()

    def _combine(self) -> None:
        if self._report and 0 < (pending := reduce(or_, self._by_server)) < self._pending:
            self._pending = pending
            self._report(pending)


def _no_listener() -> None:
    return None


class Broadcaster:
    def __init__(
        self, subscribers: Subscribers, peers: Peers, policy_revision: Callable[[], int], lease: float
    ) -> None:
        self._subscribers = subscribers
        self._peers = peers
        self._policy_revision = policy_revision
        self._timeout = 2 * lease + 1
        self.waits = Timings()

    async def broadcast(
        self, term: Term, changes: Sequence[Change], writer: Holder | None = None, on_progress: OnProgress | None = None
    ) -> None:
        """Return once no host can serve the old values of a committed write.

        Before that, `on_progress` gets the mask of the changes that are still pending, each time it shrinks.
        """
        progress = _Progress(masks.of_all(changes)) if on_progress else None
        new_listener = progress.new_listener if progress else _no_listener
        waits = [self._subscribers.notify(changes, writer, new_listener())]
        waits += self._peers.notify(changes, self._policy_revision(), new_listener)
        # The roster is complete only while the lease holds.
        if now() >= term.deadline:
            term.all_acknowledged = False
            raise OutcomeUnknown("the server lost its lease during the write")
        if all(acknowledged.done() and not acknowledged.cancelled() for acknowledged in waits):
            self.waits.observe(0)
            return
        began = now()
        try:
            if progress:
                progress.report_to(on_progress)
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
            if progress:
                progress.report_to(None)

    async def broadcast_unknown_outcome(self, term: Term, changes: Sequence[Change], decided: Awaitable[None]) -> None:
        """Invalidate now, because the store may have applied the write, and again when it no longer can."""
        for change in changes:
            change.uncertain = True
        term.writes.start(self.broadcast(term, changes))
        await decided
        await self.broadcast(term, changes)
