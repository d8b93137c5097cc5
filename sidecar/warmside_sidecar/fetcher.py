"""Asks the server for what this host cannot vouch for, and keeps the answers that may be kept."""

import asyncio
from collections.abc import Iterator

from warmside.v1 import link_pb2 as link
from warmside.v1.entry_pb2 import TIER_DISK, Entry
from warmside.wire.clock import now
from warmside_common.tasks import Tasks
from warmside_sidecar.copies import Copies
from warmside_sidecar.flights import Flight, Flights
from warmside_sidecar.session import Session

Answers = dict[str, Entry | None]
"""None is a miss. A key for which there was no room is left out."""
Fetch = asyncio.Task[tuple[Answers, link.Placement]]


class Fetcher:
    def __init__(self, copies: Copies, flights: Flights[Fetch], ids: Iterator[int], tasks: Tasks) -> None:
        self._copies = copies
        self._flights = flights
        self._ids = ids
        self._tasks = tasks

    def start(self, session: Session, namespace: str, copies: Answers) -> dict[Fetch, set[str]]:
        """The fetches that will answer for these keys. `copies` has what this host holds of each."""
        fetches: dict[Fetch, set[str]] = {}
        own: Answers = {}
        # Without a lease, a write may have stopped waiting for us, its invalidation still unread.
        may_share = self._copies.memory.validity.has_lease()
        for key, copy in copies.items():
            if may_share and (shared := self._flights.shareable(namespace, key)):
                fetches.setdefault(shared, set()).add(key)
            else:
                own[key] = copy
        if own:
            message, sent = link.Up(id=next(self._ids), fetch=_fetch_request(namespace, own)), now()
            reply = session.request(message)
            flight = self._flights.begin(namespace, list(own))
            flight.result = self._tasks.start(self._land(session, flight, message.id, sent, own, reply))
            fetches[flight.result] = set(own)
        return fetches

    async def _land(
        self,
        session: Session,
        flight: Flight[Fetch],
        registration: int,
        sent: float,
        copies: Answers,
        reply: asyncio.Future[link.Down],
    ) -> tuple[Answers, link.Placement]:
        namespace = flight.namespace
        answers: Answers = {}
        kept: set[str] = set()
        try:
            response = (await reply).fetched
            results = dict(zip(flight.keys, response.results, strict=True))
            if large := {key: copies[key] for key, fetched in results.items() if fetched.deferred}:
                # The Link has registered them, so an invalidation still reaches this flight.
                response = await session.call(session.bulk.Fetch, _fetch_request(namespace, large))
                results |= zip(large, response.results, strict=True)
            for key, fetched in results.items():
                if fetched.deferred:
                    continue
                answers[key], on_disk = _merge(fetched, copies[key])
                if (entry := answers[key]) and self._flights.may_keep(flight, key, entry.tags):
                    expiry = sent + fetched.lifetime
                    if self._copies.keep(namespace, entry, response.placement, registration, expiry, on_disk=on_disk):
                        kept.add(key)
                elif entry is None and copies[key] and self._flights.may_keep(flight, key):
                    self._copies.drop(namespace, key)
            return answers, response.placement
        finally:
            self._flights.end(flight)
            for key in copies.keys() - kept:
                self._copies.release(namespace, key, registration)


def _fetch_request(namespace: str, copies: Answers) -> link.FetchRequest:
    versions = [copy.version if copy else 0 for copy in copies.values()]
    return link.FetchRequest(namespace=namespace, keys=copies, versions=versions)


def _merge(fetched: link.Fetched, copy: Entry | None) -> tuple[Entry | None, bool]:
    """The entry that a reply stands for, and whether the SSD has just that already."""
    if not fetched.HasField("entry"):
        return None, False
    if copy is None or copy.version != fetched.entry.version:
        return fetched.entry, False
    on_disk = copy.source == TIER_DISK and copy.expire_time == fetched.entry.expire_time
    copy.expire_time.CopyFrom(fetched.entry.expire_time)
    return copy, on_disk
