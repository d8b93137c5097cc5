"""Claims on computing a value. They are stored beside the value, so that any write to it voids them."""

import asyncio

from warmside.v1 import link_pb2 as link
from warmside.v1.compute_pb2 import ReleaseRequest, ReleaseResponse
from warmside.v1.entry_pb2 import TIER_POSTGRES
from warmside_common.tasks import wait_for_event
from warmside_server.coherence.broadcaster import Broadcaster
from warmside_server.coherence.membership import Membership
from warmside_server.coherence.term import Term
from warmside_server.coherence.waiters import Waiters
from warmside_server.values.backend import Values

_LAPSE_SECONDS = 0.002


class Claims:
    def __init__(self, membership: Membership, values: Values, waiters: Waiters, broadcaster: Broadcaster) -> None:
        self._membership = membership
        self._store_of, self._milliseconds = values.store_of, values.claim_milliseconds
        self._waiters = waiters
        self._broadcaster = broadcaster

    async def contend(self, request: link.ContendRequest) -> link.ContendResponse:
        # Listens before it claims, so that no change is missed in between.
        with self._waiters.listening(request.namespace, request.keys) as woken:
            claim_statuses = await self._claim(request)
            if request.wait and all(claim_status.state == link.CLAIM_STATE_BUSY for claim_status in claim_statuses):
                await wait_for_event(woken, min(claim_status.seconds for claim_status in claim_statuses))
                claim_statuses = await self._claim(request)
        return link.ContendResponse(claim_statuses=claim_statuses)

    async def renew(self, request: link.RenewClaimsRequest) -> link.RenewClaimsResponse:
        store = self._store_of(await self._membership.term(), request.namespace)
        held = await store.extend_claims(request.namespace, request.keys, request.token, self._milliseconds)
        return link.RenewClaimsResponse(keys=held)

    async def release(self, request: ReleaseRequest) -> ReleaseResponse:
        term = await self._membership.term()
        return ReleaseResponse(released_keys=await term.writes.finish(self._release(term, request)))

    async def _claim(self, request: link.ContendRequest) -> list[link.ClaimStatus]:
        term = await self._membership.term()
        store = self._store_of(term, request.namespace)
        claim_statuses = await store.claim(request, self._milliseconds)
        term.check_lease(durable=store.tier == TIER_POSTGRES)
        return claim_statuses

    async def _release(self, term: Term, request: ReleaseRequest) -> list[str]:
        namespace, cooldown = request.namespace, request.cooldown.ToMilliseconds()
        store, failure = self._store_of(term, namespace), request.reason if cooldown else None
        if request.only_to_waiter:  # The claim lapses, so a waiter can take it before its next renewal.
            released = await store.extend_claims(namespace, request.keys, request.token, 1)
            await asyncio.sleep(_LAPSE_SECONDS)
        else:
            released = await store.extend_claims(namespace, request.keys, request.token, cooldown, failure)
        if changes := [link.Change(kind=link.CHANGE_KIND_RELEASED, namespace=namespace, name=key) for key in released]:
            term.writes.start(self._broadcaster.broadcast(term, changes))
        return released
