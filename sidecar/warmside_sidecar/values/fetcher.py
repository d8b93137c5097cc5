"""Fetches missing and unconfirmed keys from the server, and keeps the answers that are still valid."""

import asyncio
from typing import Any

from warmside.errors import Error
from warmside.v1 import link_pb2 as link
from warmside.v1.entry_pb2 import TIER_DISK, Entry
from warmside.wire.clock import now
from warmside.wire.methods import link as rpc
from warmside_common.rpc.deferred import Deferred
from warmside_common.tasks import Tasks
from warmside_sidecar.link.session import Session
from warmside_sidecar.values.copies import Copies
from warmside_sidecar.values.flights import Flights

Answers = dict[str, Entry | None]
"""None is a miss. A key that did not fit in the reply is left out."""

_BYTES_PER_KEY = 256


class Fetch:
    """One request to the server. It completes even if all its readers are cancelled."""

    def __init__(
        self, owner: "Fetcher", session: Session, namespace: str, copies: Answers, claim: link.ContendRequest | None
    ) -> None:
        self._sent = now()
        request = _fetch_request(namespace, copies, claim)
        keys = len(copies)
        self._registration = session.request(self._on_reply, _BYTES_PER_KEY * keys, keys=keys, fetch=request)
        self.answers: Answers = {}
        self._outcome: link.FetchResponse | Error | None = None
        self._owner = owner
        self._session = session
        self._namespace = namespace
        self._copies = copies
        self._readers: list[Deferred[link.FetchResponse]] = []
        self._flight = owner.flights.begin(namespace, request["keys"])
        self._flight.result = self

    def on_completion(self) -> Deferred[link.FetchResponse]:
        """A result that is delivered with the reply. The fetch must still be in flight."""
        self._readers.append(Deferred())
        return self._readers[-1]

    async def wait(self) -> link.FetchResponse:
        if isinstance(self._outcome, Error):
            raise self._outcome
        return await self.on_completion() if self._outcome is None else self._outcome

    def _on_reply(self, reply: link.Down | Error) -> None:
        if isinstance(reply, Error):
            self._fail(reply)
            return
        response = reply.fetched
        results = dict(zip(self._copies, response.results, strict=True))
        if large := {key: self._copies[key] for key, fetched in results.items() if fetched.deferred}:
            self._owner.tasks.start(self._fetch_off_link(large, results))
        else:
            self._complete(response, results)

    async def _fetch_off_link(self, large: Answers, results: dict[str, link.Fetched]) -> None:
        """The Link has registered these keys, so an invalidation still reaches this flight."""
        try:
            request = link.FetchRequest(**_fetch_request(self._namespace, large, None))
            response = await self._session.call(rpc.FETCH, request)
        except Error as error:
            self._fail(error)
        else:
            self._complete(response, results | dict(zip(large, response.results, strict=True)))

    def _complete(self, response: link.FetchResponse, results: dict[str, link.Fetched]) -> None:
        on_disk = set()
        for key, fetched in results.items():
            if fetched.HasField("entry"):
                entry, copy = fetched.entry, self._copies[key]
                if copy and copy.version == entry.version:  # The reply has no value.
                    if copy.source == TIER_DISK and copy.expire_time == entry.expire_time:
                        on_disk.add(key)
                    copy.expire_time.CopyFrom(entry.expire_time)
                    entry = copy
                self.answers[key] = entry
            elif fetched.deferred:  # Its reader asks again at once, and must not share this fetch.
                self._owner.flights.void_key(self._namespace, key)
            else:
                self.answers[key] = None
        # The readers' answers go out first. The flight is open until `_keep`, so no invalidation slips in between.
        self._settle(response)
        self._owner.loop.call_soon(self._keep, response.placement, results, on_disk)

    def _fail(self, error: Error) -> None:
        self._end(set())
        self._settle(error)

    def _settle(self, outcome: link.FetchResponse | Error) -> None:
        self._outcome = outcome
        while self._readers:
            self._readers.pop().settle(outcome)

    def _keep(self, placement: link.Placement, results: dict[str, link.Fetched], on_disk: set[str]) -> None:
        copies, flights, namespace, kept = self._owner.copies, self._owner.flights, self._namespace, set()
        try:
            for key, entry in self.answers.items():
                if not flights.may_keep(self._flight, key, entry.tags if entry else ()):
                    continue
                if entry is None:
                    is_kept = copies.keep_absence(namespace, key, self._registration, had_copy=bool(self._copies[key]))
                else:
                    expiry = self._sent + results[key].lifetime
                    is_kept = copies.keep(
                        namespace, entry, placement, self._registration, expiry, on_disk=key in on_disk
                    )
                if is_kept:
                    kept.add(key)
        finally:
            self._end(kept)

    def _end(self, kept: set[str]) -> None:
        self._owner.flights.end(self._flight)
        self._flight.result = None
        for key in self._copies:
            if key not in kept:
                self._owner.copies.release(self._namespace, key, self._registration)


class Fetcher:
    def __init__(self, copies: Copies, flights: Flights[Fetch], tasks: Tasks) -> None:
        self.copies = copies
        self.flights = flights
        self.tasks = tasks
        self.loop = asyncio.get_running_loop()

    def start(
        self, session: Session, namespace: str, copies: Answers, claim: link.ContendRequest | None
    ) -> tuple[Fetch | None, dict[Fetch, list[str]]]:
        """Return this reader's own fetch, and every fetch that covers its keys.

        `copies` has this host's copy of each key.
        """
        fetches: dict[Fetch, list[str]] = {}
        own: Answers = {}
        for key, copy in copies.items():
            # Without a lease, a write may have returned before this host read its invalidation.
            if (shared := self.flights.shareable(namespace, key)) and self.copies.memory.validity.has_lease():
                fetches.setdefault(shared, []).append(key)
            else:
                own[key] = copy
        fetch = Fetch(self, session, namespace, own, claim) if own else None
        if fetch:
            fetches[fetch] = list(own)
        return fetch, fetches


def _fetch_request(namespace: str, copies: Answers, claim: link.ContendRequest | None) -> dict[str, Any]:
    """Returns a dict, so that the message is built in its frame without a copy."""
    versions = [copy.version if copy else 0 for copy in copies.values()]
    return {"namespace": namespace, "keys": list(copies), "versions": versions, "claim": claim}
