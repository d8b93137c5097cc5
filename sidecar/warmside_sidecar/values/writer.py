"""Sends writes to the server, and keeps the written values, so that this host's next read is a hit."""

import math
from collections.abc import Callable
from contextlib import suppress

from warmside.errors import Error
from warmside.v1 import link_pb2 as link
from warmside.v1.entry_pb2 import TIER_MEMORY, Entry
from warmside.wire.clock import now
from warmside.wire.limits import MAX_LINK_BYTES
from warmside.wire.methods import link as rpc
from warmside_common.metrics.reads import HitBatch
from warmside_common.rpc.deferred import Deferred
from warmside_common.services.batching import timeout_until
from warmside_sidecar.link.session import Session
from warmside_sidecar.values.fetcher import Answers, Fetch, Fetcher

_OFF_LINK_SECONDS = 120
_KEY_OPERATIONS = (link.OPERATION_SET, link.OPERATION_DELETE, link.OPERATION_TOUCH)


OnProgress = Callable[[link.CommitResponse], object]


class Writer:
    def __init__(self, fetcher: Fetcher, hits: HitBatch) -> None:
        self.fetcher = fetcher
        self.copies = fetcher.copies
        self.flights = fetcher.flights
        self.tasks = fetcher.tasks
        self.hits = hits

    def commit(
        self, request: link.CommitRequest, on_progress: OnProgress | None = None
    ) -> Deferred[link.CommitResponse]:
        if session := self.fetcher.link.leased:
            return _Write(self, session, request, on_progress).outcome
        return Deferred.of(self._commit_once_linked(request, on_progress), self.tasks)

    async def _commit_once_linked(
        self, request: link.CommitRequest, on_progress: OnProgress | None
    ) -> link.CommitResponse:
        deadline, session = now() + (request.timeout or math.inf), await self.fetcher.link.session()
        request.timeout = timeout_until(deadline)
        return await _Write(self, session, request, on_progress).outcome


class _Write:
    """One commit. Its reply is processed even if the caller has gone."""

    def __init__(
        self, owner: Writer, session: Session, request: link.CommitRequest, on_progress: OnProgress | None
    ) -> None:
        self.outcome: Deferred[link.CommitResponse] = Deferred()
        self._owner = owner
        self._on_progress = on_progress
        self._request = request
        self._sent = now()
        self._registration = 0
        if (size := request.ByteSize()) > MAX_LINK_BYTES:
            owner.tasks.start(self._commit_off_link(session, size))
        else:
            request_id = session.request(self._on_reply, size, keys=len(request.items), writing=True, commit=request)
            self._registration = request_id if request.operation == link.OPERATION_SET else 0
        namespace, copies = request.namespace, owner.copies
        keys = [item.key for item in request.items] if request.operation in _KEY_OPERATIONS else []
        self._flight = owner.flights.begin(namespace, keys, writing=True)
        # The server sends a writer no invalidation, so the writer drops its copies now.
        self._to_release = {key: self._registration or copies.registration(namespace, key) for key in keys}
        give_up = copies.unconfirm if request.operation == link.OPERATION_TOUCH else copies.give_up
        for key in keys:
            give_up(namespace, key)

    async def _commit_off_link(self, session: Session, size: int) -> None:
        """Such a commit registers no holder. So a fetch confirms the values, and carries only their versions."""
        try:
            with session.bound.holding(size):
                response = await session.call(
                    rpc.COMMIT, self._request, writing=True, timeout=self._request.timeout or _OFF_LINK_SECONDS
                )
        except Error as error:
            self._end({}, link.Placement())
            self.outcome.settle(error)
            return
        written: Answers = {key: entry for key, (entry, _) in self._written(response).items()}
        self._end({}, response.placement)
        with suppress(Error):
            if written and (leased := self._owner.fetcher.link.leased):
                fetch = Fetch(self._owner.fetcher, leased, self._request.namespace, written, None)
                outcome = self.outcome  # Without `self`, the request is freed before the values are kept.
                fetch.readers.append(lambda _: outcome.settle(response))
                return
        self.outcome.settle(response)

    def _on_reply(self, reply: link.Down | Error) -> None:
        """The caller's answer goes out first. The flight is open until `_end`, so no invalidation slips in between."""
        if isinstance(reply, Error):
            self.outcome.settle(reply)
            self._end({}, link.Placement())
        elif not (response := reply.committed).pending:
            self.outcome.settle(response)
            self._owner.fetcher.loop.call_soon(lambda: self._end(self._written(response), response.placement))
        elif self._on_progress:
            self._on_progress(response)

    def _written(self, response: link.CommitResponse) -> dict[str, tuple[Entry, float]]:
        """The entries that the write has made, with their lifetimes. Keys that it has ended leave the SSD."""
        owner, namespace, written = self._owner, self._request.namespace, {}
        if self._request.operation in (link.OPERATION_SET, link.OPERATION_DELETE):
            for key, item, outcome in zip(self._to_release, self._request.items, response.outcomes, strict=True):
                if not outcome.applied:
                    continue
                owner.hits.forget(namespace, key)
                if (lifetime := outcome.lifetime) > 0:
                    (entry := outcome.entry).value.CopyFrom(item.value)
                    entry.source = TIER_MEMORY
                    written[key] = entry, lifetime
                else:
                    owner.copies.drop(namespace, key)
        return written

    def _end(self, written: dict[str, tuple[Entry, float]], placement: link.Placement) -> None:
        """Keep the written values that are still current, and give back the registrations of the other keys."""
        copies, flights, namespace = self._owner.copies, self._owner.flights, self._request.namespace
        try:
            for key, (entry, lifetime) in written.items():
                if flights.may_keep(self._flight, key, entry.tags) and copies.keep(
                    namespace, entry, placement, self._registration, self._sent + lifetime, on_disk=False
                ):
                    del self._to_release[key]
        finally:
            flights.end(self._flight)
            for key, ended in self._to_release.items():
                if ended:
                    copies.release(namespace, key, ended)
