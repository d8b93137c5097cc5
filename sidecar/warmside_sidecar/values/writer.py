"""Sends writes to the server, and keeps the written values, so that this host's next read is a hit."""

import asyncio

from warmside.errors import Error
from warmside.v1 import link_pb2 as link
from warmside.v1.entry_pb2 import Item
from warmside.wire.clock import now
from warmside.wire.limits import MAX_LINK_BYTES, MAX_WRITING_BYTES
from warmside.wire.methods import link as rpc
from warmside_common.bounds import Bound
from warmside_common.metrics.reads import HitBatch
from warmside_common.rpc.deferred import Deferred
from warmside_common.tasks import Tasks
from warmside_sidecar.link.session import Session
from warmside_sidecar.link.uplink import Link
from warmside_sidecar.values.copies import Copies
from warmside_sidecar.values.fetcher import Fetch
from warmside_sidecar.values.flights import Flights

_KEY_OPERATIONS = (link.OPERATION_SET, link.OPERATION_DELETE, link.OPERATION_TOUCH)


class Writer:
    def __init__(self, uplink: Link, copies: Copies, flights: Flights[Fetch], hits: HitBatch, tasks: Tasks) -> None:
        self.copies = copies
        self.flights = flights
        self.hits = hits
        self.tasks = tasks
        self.loop = asyncio.get_running_loop()
        self.writing = Bound(MAX_WRITING_BYTES, "bytes of writes")
        self._link = uplink

    def commit(self, request: link.CommitRequest) -> Deferred[link.CommitResponse]:
        if session := self._link.leased:
            return _Write(self, session, request).outcome
        return Deferred.of(self._commit_once_linked(request), self.tasks)

    async def _commit_once_linked(self, request: link.CommitRequest) -> link.CommitResponse:
        arrived, session = now(), await self._link.session()
        if request.timeout:
            request.timeout -= now() - arrived
        return await _Write(self, session, request).outcome


class _Write:
    """One commit. Its reply is processed even if the caller has gone."""

    def __init__(self, owner: Writer, session: Session, request: link.CommitRequest) -> None:
        self.outcome: Deferred[link.CommitResponse] = Deferred()
        self._owner = owner
        self._request = request
        self._size = size = request.ByteSize()
        self._sent = now()
        self._registration = 0
        owner.writing.take(size)
        if size > MAX_LINK_BYTES:
            owner.tasks.start(self._commit_off_link(session))
        else:
            try:
                request_id = session.request(
                    self._on_reply, size, keys=len(request.items), writing=True, commit=request
                )
            except Error:
                owner.writing.give_back(size)
                raise
            self._registration = request_id if request.operation == link.OPERATION_SET else 0
        namespace, copies = request.namespace, owner.copies
        keys = [item.key for item in request.items] if request.operation in _KEY_OPERATIONS else []
        self._flight = owner.flights.begin(namespace, keys, writing=True)
        # The server sends a writer no invalidation, so the writer drops its copies now.
        self._to_release = {key: self._registration or copies.registration(namespace, key) for key in keys}
        for key in keys:
            copies.give_up(namespace, key)

    async def _commit_off_link(self, session: Session) -> None:
        try:
            self._complete(await session.call(rpc.COMMIT, self._request, writing=True))
        except Error as error:
            self._complete(error)

    def _on_reply(self, reply: link.Down | Error) -> None:
        self._complete(reply if isinstance(reply, Error) else reply.committed)

    def _complete(self, outcome: link.CommitResponse | Error) -> None:
        """The caller's answer goes out first. The flight is open until `_end`, so no invalidation slips in between."""
        self.outcome.settle(outcome)
        self._owner.loop.call_soon(self._end, None if isinstance(outcome, Error) else outcome)

    def _end(self, response: link.CommitResponse | None) -> None:
        owner, request = self._owner, self._request
        try:
            if response and request.operation in (link.OPERATION_SET, link.OPERATION_DELETE):
                for item, outcome in zip(request.items, response.outcomes, strict=True):
                    if outcome.applied and self._replace(item, outcome, response.placement):
                        del self._to_release[item.key]
        finally:
            owner.writing.give_back(self._size)
            owner.flights.end(self._flight)
            for key, ended in self._to_release.items():
                if ended:
                    owner.copies.release(request.namespace, key, ended)

    def _replace(self, item: Item, outcome: link.Outcome, placement: link.Placement) -> bool:
        """Replace the old copy with the written value. Returns whether the new copy uses the registration."""
        copies, namespace, key, lifetime = self._owner.copies, self._flight.namespace, item.key, outcome.lifetime
        self._owner.hits.forget(namespace, key)
        if lifetime <= 0:
            copies.drop(namespace, key)
            return False
        entry = outcome.entry
        entry.value.CopyFrom(item.value)
        if self._registration and self._owner.flights.may_keep(self._flight, key, entry.tags):
            return copies.keep(namespace, entry, placement, self._registration, self._sent + lifetime, on_disk=False)
        copies.keep_unconfirmed(namespace, entry, placement, lifetime)
        return False
