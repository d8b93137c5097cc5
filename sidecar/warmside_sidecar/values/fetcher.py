"""Fetches missing and unconfirmed keys from the server, and keeps the answers that are still valid.

A fetch registers this host as a holder of its keys, under the id of its request. The server then sends an invalidation
for any later write, and that may overtake the reply. So a fetch is a *flight* from its request until its answers are
kept, and an invalidation voids the flight for that key. Its readers still get the answer, because they asked before the
write returned. Readers of one key share a fetch for as long as its answer is sure to be kept.

A key that ends with no copy here gives its registration back. Values that are too large for the Link come in a second
request beside it, under the same registration. That request waits for room, and keeps it until its readers have theirs.
"""

import asyncio
from collections.abc import Callable
from typing import Any

from warmside.errors import Error
from warmside.v1 import link_pb2 as link
from warmside.v1.entry_pb2 import TIER_DISK, Entry
from warmside.wire import values
from warmside.wire.clock import now
from warmside.wire.limits import MIB
from warmside.wire.methods import link as rpc
from warmside_common.room import SMALL_BYTES, Room, Share, room_for
from warmside_common.tasks import Tasks
from warmside_sidecar.link.session import Session
from warmside_sidecar.link.uplink import Link
from warmside_sidecar.values.copies import Copies
from warmside_sidecar.values.flights import Flights

Answers = dict[str, Entry | None]
"""None is a miss. A key that did not fit in the reply is left out."""

_BYTES_PER_KEY = 256
_MIN_SECONDS = 4
_MEDIUM_ROOM, _LARGE_ROOM = 4 * MIB, 8 * MIB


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
        self.readers: list[Callable[[link.FetchResponse | Error], object]] = []
        """Each is called with every reply, when `answers` has grown, or with the failure."""
        self.sizes: dict[str, int] = {}
        """Of the answers that have not come on the Link."""
        self.share: Share | None = None
        self.is_complete = self.is_off_link = False
        self.deadline = self._sent + _MIN_SECONDS
        """The latest of its readers' deadlines, which limits its wait for room."""
        self._owner = owner
        self._session = session
        self._namespace = namespace
        self._copies = copies
        self._lifetimes: dict[str, float] = {}
        self._on_disk: set[str] = set()
        self._flight = owner.flights.begin(namespace, request["keys"])
        self._flight.result = self

    def would_delay(self, key: str) -> bool:
        """Whether it has the key's answer, and still waits for other keys."""
        return key in self.answers and not self.is_complete

    def _on_reply(self, reply: link.Down | Error) -> None:
        if isinstance(reply, Error):
            self._fail(reply)
        elif large := self._take(self._copies, reply.fetched):
            self.is_off_link = True
            self._owner.tasks.start(self._fetch_off_link(large))
            for reader in list(self.readers):
                reader(reply.fetched)
        else:
            self._complete(reply.fetched)

    async def _fetch_off_link(self, large: Answers) -> None:
        try:
            if (size := room_for(self.sizes[key] for key in large)) > SMALL_BYTES:
                self.share = await self._owner.room.take(size, self.deadline)
            request = link.FetchRequest(
                **_fetch_request(self._namespace, large, None), max_bytes=max(size, SMALL_BYTES)
            )
            response = await self._session.call(rpc.FETCH, request)
        except Error as error:
            self._fail(error)
            return
        for key in self._take(large, response):  # Its reader asks again at once, and must not share this fetch.
            self._owner.flights.void_key(self._namespace, key)
        self._complete(response)

    def _take(self, copies: Answers, response: link.FetchResponse) -> Answers:
        """Note the answers, and return the copies of the keys that did not fit in the reply."""
        deferred: Answers = {}
        for (key, copy), fetched in zip(copies.items(), response.results, strict=True):
            if fetched.HasField("entry"):
                entry, self._lifetimes[key] = fetched.entry, fetched.lifetime
                if copy and copy.version == entry.version:  # The reply has no value.
                    if copy.source == TIER_DISK and copy.expire_time == entry.expire_time:
                        self._on_disk.add(key)
                    copy.expire_time.CopyFrom(entry.expire_time)
                    entry, self.sizes[key] = copy, len(values.split(copy.value)[1])
                self.answers[key] = entry
            elif fetched.deferred:
                deferred[key], self.sizes[key] = copy, fetched.size
            else:
                self.answers[key] = None
        return deferred

    def _complete(self, response: link.FetchResponse) -> None:
        """Small answers go out first. The flight is open until `_keep`, so no invalidation slips in between.

        The readers of large ones go on after that, so that their copies and those of `_keep` do not add up.
        """
        self._owner.loop.call_soon(self._keep, response)
        self._settle(response)

    def _fail(self, error: Error) -> None:
        self._end(set())
        self._settle(error)
        self._release_room()

    def _settle(self, outcome: link.FetchResponse | Error) -> None:
        self.is_complete = True
        while readers := self.readers:
            self.readers = []
            for reader in readers:
                reader(outcome)

    def _release_room(self) -> None:
        if self.share:
            self.share.release()

    def _keep(self, response: link.FetchResponse) -> None:
        copies, flights, namespace, kept = self._owner.copies, self._owner.flights, self._namespace, set()
        placement, registration = response.placement, self._registration
        try:
            for key, entry in self.answers.items():
                if not flights.may_keep(self._flight, key, entry.tags if entry else ()):
                    continue
                if entry is None:
                    is_kept = copies.keep_absence(namespace, key, registration, had_copy=bool(self._copies[key]))
                else:
                    expiry, on_disk = self._sent + self._lifetimes[key], key in self._on_disk
                    is_kept = copies.keep(namespace, entry, placement, registration, expiry, on_disk=on_disk)
                if is_kept:
                    kept.add(key)
        finally:
            self._end(kept)
            self._settle(response)  # For the readers who have joined since the reply.
            self._release_room()

    def _end(self, kept: set[str]) -> None:
        self._owner.flights.end(self._flight)
        self._flight.result = None
        for key in self._copies:
            if key not in kept:
                self._owner.copies.release(self._namespace, key, self._registration)


class Fetcher:
    def __init__(self, uplink: Link, copies: Copies, flights: Flights[Fetch], tasks: Tasks) -> None:
        self.link = uplink
        self.copies = copies
        self.flights = flights
        self.tasks = tasks
        self.room = Room("reads", _MEDIUM_ROOM, _LARGE_ROOM)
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
            shared = self.flights.shareable(namespace, key)
            if shared and self.copies.memory.validity.has_lease() and not shared.would_delay(key):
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
