"""Claims on computing a value. They are stored beside the value, so that any write to it voids them."""

import asyncio
from collections.abc import Sequence

from warmside.errors import LimitReached, Overloaded
from warmside.v1 import compute_pb2 as pb
from warmside.v1 import link_pb2 as link
from warmside.v1.compute_pb2 import ReleaseRequest, ReleaseResponse
from warmside.v1.entry_pb2 import TIER_POSTGRES
from warmside.wire.limits import ANY_VERSION
from warmside_common.services.single_flight import MAX_FAILURES
from warmside_common.tasks import wait_for_event
from warmside_server.access.rights import Level, caller
from warmside_server.coherence.broadcaster import Broadcaster
from warmside_server.coherence.membership import Membership
from warmside_server.coherence.term import Term
from warmside_server.coherence.waiters import Waiters
from warmside_server.stores.base import Store, Wanted
from warmside_server.stores.redis.node import WritesRefused
from warmside_server.values.backend import Values

_LAPSE_SECONDS = 0.002
_FAILURES_BY_CAUSE = {pb.RELEASE_CAUSE_UNSTORABLE: MAX_FAILURES, pb.RELEASE_CAUSE_ABANDONED: 0}


class Claims:
    def __init__(self, membership: Membership, values: Values, waiters: Waiters, broadcaster: Broadcaster) -> None:
        self._membership = membership
        self._store_of, self._milliseconds = values.store_of, values.claim_milliseconds
        self._waiters = waiters
        self._broadcaster = broadcaster

    async def contend(self, request: link.ContendRequest) -> link.ContendResponse:
        caller.get().need_namespace(request.namespace, Level.WRITE)  # Claim itself needs only the right to read.
        claim_statuses = await (self._claim_or_wait if request.wait else self._claim)(request)
        for claim_status in claim_statuses:
            claim_status.ClearField("tags")
        return link.ContendResponse(claim_statuses=claim_statuses)

    async def renew(self, request: link.RenewClaimsRequest) -> link.RenewClaimsResponse:
        store = self._store_of(await self._membership.term(), request.namespace)
        held = await store.extend_claims(request.namespace, request.keys, request.token, self._milliseconds)
        return link.RenewClaimsResponse(keys=held)

    async def release(self, request: ReleaseRequest) -> ReleaseResponse:
        caller.get().need_namespace(request.namespace, Level.WRITE)
        term = await self._membership.term()
        return ReleaseResponse(released_keys=await term.writes.finish(self._release(term, request)))

    async def _claim_or_wait(self, request: link.ContendRequest) -> list[link.ClaimStatus]:
        namespace, waiters = request.namespace, self._waiters
        # Listens before it claims, so that no change is missed in between.
        with waiters.listening(namespace, request.keys) as woken:
            with waiters.noting_tags(namespace) as invalidated:
                claim_statuses = await self._claim(request)
            if not _is_unchanged(claim_statuses, request.known_failures):
                return claim_statuses
            tags = {tag for claim_status in claim_statuses for tag in claim_status.tags}
            if tags.isdisjoint(invalidated):
                with waiters.listening_to_tags(woken, namespace, tags):
                    await wait_for_event(woken, min(claim_status.seconds for claim_status in claim_statuses))
        return await self._claim(request)

    async def _claim(self, request: link.ContendRequest) -> list[link.ClaimStatus]:
        term = await self._membership.term()
        store = self._store_of(term, request.namespace)
        try:
            claim_statuses = await store.claim(request, self._milliseconds)
        except Overloaded:
            raise
        except (LimitReached, WritesRefused) as refusal:
            claim_statuses = await _without_claims(store, request, str(refusal))
        term.check_lease(durable=store.tier == TIER_POSTGRES)
        return claim_statuses

    async def _release(self, term: Term, request: ReleaseRequest) -> list[str]:
        namespace, cooldown = request.namespace, request.cooldown.ToMilliseconds()
        store, reason = self._store_of(term, namespace), request.reason if cooldown else None
        if request.only_to_waiter:  # The claim lapses, so a waiter can take it before its next renewal.
            released = await store.extend_claims(namespace, request.keys, request.token, 1)
            await asyncio.sleep(_LAPSE_SECONDS)
        else:
            failures = _FAILURES_BY_CAUSE.get(request.cause, 1)
            released = await store.extend_claims(namespace, request.keys, request.token, cooldown, reason, failures)
        if changes := [link.Change(kind=link.CHANGE_KIND_RELEASED, namespace=namespace, name=key) for key in released]:
            term.writes.start(self._broadcaster.broadcast(term, changes))
        return released


def _is_unchanged(statuses: list[link.ClaimStatus], known_failures: Sequence[int]) -> bool:
    is_busy = all(status.state == link.CLAIM_STATE_BUSY for status in statuses)
    return is_busy and known_failures == [status.failures for status in statuses]


async def _without_claims(store: Store, request: link.ContendRequest, reason: str) -> list[link.ClaimStatus]:
    """The state of each key in a store that only answers reads, so that the caller still gets fresh or stale values."""
    states = await store.read(request.namespace, [Wanted(key, stale=True) for key in request.keys], budget=0)
    statuses = []
    for stored, unwanted in zip(states, request.unwanted_versions, strict=True):
        status = link.ClaimStatus(state=link.CLAIM_STATE_REFUSED, reason=reason)
        if stored:
            status.version, status.stale_seconds = stored.version, -stored.lifetime / 1000
            if stored.lifetime > 0 and unwanted not in (stored.version, ANY_VERSION):
                status.state = link.CLAIM_STATE_PRESENT
        statuses.append(status)
    return statuses
