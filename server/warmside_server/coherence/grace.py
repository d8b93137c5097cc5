"""Grace: renewing a lease without Postgres. tests/models/grace.pml checks these rules.

* A server renews by grace if each server that its row names grants it, and its ticket is still in its epoch's Redis.
* A server grants only while it cannot reach Postgres itself. So one that can ends everybody's grace within a lease.
* A server that the row does not name must fence its owner before it counts the lease: it revokes the ticket, or shows
  that the process has ended, or waits until the grace has run out.
* A lease that has lapsed is renewed by the same rules. If they are met, nobody has removed the row or begun to, so the
  other servers have never stopped sending their invalidations, and no newcomer serves unseen.
* A server that has stopped for good sends a farewell, which stands for all its later grants.
"""

import asyncio
import logging
from contextlib import aclosing, suppress

from warmside.errors import Error, Unavailable
from warmside.v1.peers_pb2 import FarewellRequest, GrantGraceRequest
from warmside.wire.clock import now
from warmside.wire.methods import peers as rpc
from warmside_common.rpc.remote import Remote
from warmside_server.coherence import processes
from warmside_server.coherence.peers import Peers
from warmside_server.coherence.roster import Roster
from warmside_server.coherence.term import Term
from warmside_server.stores.fleet import Member
from warmside_server.stores.redis.identity import RedisIdentity
from warmside_server.stores.redis.primary import Primaries, Redis
from warmside_server.stores.redis.tickets import Ticket

log = logging.getLogger(__name__)

_TICKET_SPARE_SECONDS = 600
_FAREWELL_SECONDS = 2.0


class Grace:
    def __init__(self, own: Member, roster: Roster, peers: Peers, redis: Redis) -> None:
        self.own = own
        self._roster = roster
        self._peers = peers
        self._redis = redis
        self._awaited: set[str] = set()
        self._granters: dict[str, Remote] = {}
        self.reached_postgres_at = now()
        self.is_left_behind = False
        """This server is cut off, and another is not."""

    @property
    def is_cut_off(self) -> bool:
        return now() > self.reached_postgres_at + self.own.lease / 3

    def seconds_on_offer(self, term: Term) -> float:
        """None that could never be used, because a newcomer may have to wait it out."""
        is_possible = term.grace.newest_ticket and all(member.grants_grace for member in self._roster.others)
        return self.own.grace if is_possible else 0

    def grant(self, request: GrantGraceRequest) -> bool:
        if request.server_id != self.own.id or not self.own.grace:
            raise Unavailable("that server is no longer at this address, or grants no grace")
        # A grant that is a little early does no harm, and the caller may have noticed the outage a little sooner.
        if now() < self.reached_postgres_at + self.own.lease / 6:
            return False
        if not self._roster.grant_grace(request.caller_id, request.caller_term, now()):
            raise Unavailable("that server has taken this one for dead")
        return True

    async def keep(self, term: Term) -> None:
        """Renew the lease by grace or, while Postgres does that, keep a ticket ready."""
        ticket = Ticket(term.redis.primary, self.own.id, term.admission.term)
        if not self.is_cut_off:
            self.is_left_behind = False
            await self.aclose()
        with suppress(Error, TimeoutError):
            async with asyncio.timeout(self.own.lease / 2):
                await (self._renew(term, ticket) if self.is_cut_off else self._keep_ticket(term, ticket))

    async def say_farewell(self, *, has_announced_all: bool) -> None:
        """Call it only when no sidecar has a lease from this server, and it can no longer begin to remove a row."""

        async def tell(member: Member) -> None:
            request = FarewellRequest(server_id=member.id, caller_id=self.own.id, has_announced_all=has_announced_all)
            try:
                async with aclosing(Remote(member.address, self._peers.credentials)) as remote:
                    await remote.call(rpc.FAREWELL, request, timeout=_FAREWELL_SECONDS)
            except Error as error:
                if self.is_cut_off:
                    log.warning("the server at %s may have no grace without this one: %s", member.address, error)

        await asyncio.gather(*map(tell, self._roster.owed_a_farewell()))

    async def aclose(self) -> None:
        while self._granters:
            await self._granters.popitem()[1].aclose()

    def fence_the_ended(self) -> None:
        for member in self._roster.in_doubt():
            if member.silent_seconds > member.grace + member.lease or processes.has_ended(member, self.own):
                self._roster.note_fenced(member, now())

    async def fence_in_redis(self) -> None:
        for member in self._roster.in_doubt():
            if await self._revoke_ticket(member) or processes.was_replaced(member, self.own):
                self._roster.note_fenced(member, now())
            else:
                self._report_wait(member)

    async def _revoke_ticket(self, member: Member) -> bool:
        with suppress(Error):
            async with aclosing(Primaries(self._redis, RedisIdentity.parse(member.redis_identity))) as primary:
                await Ticket(primary, member.id, member.term).revoke()
            return True
        return False

    async def _keep_ticket(self, term: Term, ticket: Ticket) -> None:
        seconds = int(self.own.grace) + _TICKET_SPARE_SECONDS
        if await ticket.is_valid(term.grace.newest_ticket):
            await ticket.extend(seconds)
        else:
            term.grace.newest_ticket = await ticket.issue(seconds)

    async def _renew(self, term: Term, ticket: Ticket) -> None:
        sent, conditions = now(), term.grace
        until = min(sent + self.own.lease, conditions.until)
        if not (term.deadline and max(sent, term.deadline) < until):
            return
        self.is_left_behind = False
        grants = (self._ask(granter, term) for granter in conditions.granters)
        if (
            all(await asyncio.gather(ticket.is_valid(conditions.ticket), *grants)) and term.deadline
        ):  # An ended term has none.
            term.deadline = max(term.deadline, until)

    async def _ask(self, granter: str, term: Term) -> bool:
        """On a connection that is new for this outage, because a firewall may have dropped an idle one."""
        if self._roster.has_departed(granter):
            return True
        if granter not in self._peers.ids:
            return False
        if granter not in self._granters:
            self._granters[granter] = Remote(self._peers.remote(granter).address, self._peers.credentials)
        request = GrantGraceRequest(server_id=granter, caller_id=self.own.id, caller_term=term.admission.term)
        response = await self._granters[granter].call(rpc.GRANT_GRACE, request, timeout=self.own.lease / 2)
        self.is_left_behind |= not response.granted
        return response.granted

    def _report_wait(self, member: Member) -> None:
        if member.silent_seconds > member.lease and member.id not in self._awaited:
            self._awaited.add(member.id)
            log.warning(
                "the server at %s is silent, and cannot be fenced in Redis: waiting up to %.0f s for its grace to end",
                member.address,
                member.grace + 2 * member.lease - member.silent_seconds,
            )
