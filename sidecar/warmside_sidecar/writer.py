"""Sends writes to the server, and keeps what was set, so that this host's next read is a hit."""

from collections.abc import Iterator

from warmside.v1 import link_pb2 as link
from warmside.v1.entry_pb2 import Entry, Item
from warmside.wire.clock import now
from warmside.wire.limits import MAX_LINK_BYTES, MAX_WRITING_BYTES
from warmside_common.bounds import Bound
from warmside_common.metrics.tally import HitBatch
from warmside_sidecar.copies import Copies
from warmside_sidecar.fetcher import Fetch
from warmside_sidecar.flights import Flight, Flights
from warmside_sidecar.link import Link

_KEY_OPERATIONS = (link.OPERATION_SET, link.OPERATION_DELETE, link.OPERATION_TOUCH)


class Writer:
    def __init__(
        self, uplink: Link, copies: Copies, flights: Flights[Fetch], ids: Iterator[int], hits: HitBatch
    ) -> None:
        self._link = uplink
        self._copies = copies
        self._flights = flights
        self._ids = ids
        self._hits = hits
        self._writing = Bound(MAX_WRITING_BYTES, "bytes of writes")

    async def commit(self, request: link.CommitRequest) -> link.CommitResponse:
        with self._writing.taking(size := request.ByteSize()):
            return await self._commit(request, size)

    async def _commit(self, request: link.CommitRequest, size: int) -> link.CommitResponse:
        arrived = now()
        session, namespace = await self._link.session(), request.namespace
        if request.patience:
            request.patience -= now() - arrived
        keys = [item.key for item in request.items] if request.operation in _KEY_OPERATIONS else []
        request_id, sent = next(self._ids), now()
        reply = session.request(link.Up(id=request_id, commit=request)) if size <= MAX_LINK_BYTES else None
        registration = request_id if reply and request.operation == link.OPERATION_SET else 0
        flight = self._flights.begin(namespace, keys, writing=True)
        # The server sends a writer no invalidation, so its copies go now.
        to_release = {key: registration or self._copies.registration(namespace, key) for key in keys}
        for key in keys:
            self._copies.give_up(namespace, key)
        try:
            response: link.CommitResponse = (
                (await reply).committed if reply else await session.call(session.bulk.Commit, request, writing=True)
            )
            if request.operation in (link.OPERATION_SET, link.OPERATION_DELETE):
                for item, outcome in zip(request.items, response.outcomes, strict=True):
                    if outcome.applied and self._replace(flight, item, outcome, response.placement, registration, sent):
                        del to_release[item.key]
            return response
        finally:
            self._flights.end(flight)
            for key, ended in to_release.items():
                if ended:
                    self._copies.release(namespace, key, ended)

    def _replace(
        self,
        flight: Flight[Fetch],
        item: Item,
        outcome: link.Outcome,
        placement: link.Placement,
        registration: int,
        sent: float,
    ) -> bool:
        """Put what was written in the place of the old copy. Say whether it needs the registration."""
        namespace = flight.namespace
        self._hits.forget(namespace, item.key)
        if outcome.lifetime <= 0:
            self._copies.drop(namespace, item.key)
            return False
        entry = Entry(value=item.value)
        entry.MergeFrom(outcome.entry)
        if registration and self._flights.may_keep(flight, item.key, entry.tags):
            return self._copies.keep(namespace, entry, placement, registration, sent + outcome.lifetime, on_disk=False)
        self._copies.keep_unconfirmed(namespace, entry, placement, outcome.lifetime)
        return False
