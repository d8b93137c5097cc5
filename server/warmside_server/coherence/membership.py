"""This server's membership of the fleet.

A write is safe only if it reaches every server whose sidecars may have a copy. So each server must know all the others
that serve, and a server that the others have given up on must already have stopped. These rules ensure both.

A server works in terms, one after another. A term has a row in Postgres, and three states:

    joining --(every other server has seen it)--> serving --(one of the reasons below)--> ended

Joining
* A term is bound to one epoch of Redis, and to one run of Postgres.
* Each renewal reports the terms that this server has seen. A new term serves only when all others have reported it,
  because until then their writes would not reach its sidecars.
* A server of an old epoch never reports a newer term, so two epochs never serve at the same time. Likewise, after a
  failover no server writes to the new Postgres while another still reads the old one.

Serving
* The lease counts from when the renewal was sent. The others count from when they see it, which is later. So this
  server always stops before they remove its row (`roster.py`).
* No sidecar gets a lease that ends after this server's own.
* While Postgres is away, the lease is renewed by grace (`grace.py`).
* A term whose lease lapses is suspended: it serves nothing, and sends its sidecars and watchers away. If Postgres is
  away, grace may still renew the lease, and the term then serves again.

Ending
* A term ends when its row is gone, Redis or Postgres is another run, or the server stops. A term whose lease has lapsed
  ends when Postgres answers, or its grace is over.
* It first refuses new requests, then lets its writes finish while the lease lasts, and then dismisses its sidecars.
* It removes its own row only if it has announced every write, and no outcome is unknown. Otherwise the row stays
  until it lapses. The server that removes it then makes the fleet confirm every copy.
* A server that is stopping then sends the others its farewell. Any other joins again.

Doubts
* A doubt means that a store may have changed without an announcement: Redis was flushed, or a write to Postgres got
  no answer. The server counts it in Postgres. Each server that sees the new count makes its sidecars confirm every
  copy.
"""

import asyncio
import logging
from collections import deque
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import aclosing, suppress
from dataclasses import replace
from typing import Literal, TypeVar

from warmside.errors import Error, Unavailable
from warmside.v1.peers_pb2 import FarewellRequest
from warmside.wire.clock import now
from warmside_common.tasks import Tasks, wait_for_event
from warmside_server.coherence import balance, processes
from warmside_server.coherence.commits import Commits
from warmside_server.coherence.grace import Grace
from warmside_server.coherence.peers import Peers
from warmside_server.coherence.roster import Roster
from warmside_server.coherence.subscribers import ANYTHING, Subscribers
from warmside_server.coherence.term import Term
from warmside_server.stores.fleet import Member, Renewal, View
from warmside_server.stores.postgres.registry import Registry
from warmside_server.stores.redis.identity import RedisIdentity
from warmside_server.stores.redis.old_keys import remove_keyspaces
from warmside_server.stores.redis.primary import Primaries, Redis
from warmside_server.stores.redis.store import RedisStore

log = logging.getLogger(__name__)
T = TypeVar("T")

_RENEWALS_PER_LEASE = 8
_MAX_INTERVAL_SECONDS = 0.5
_FAST_POLL_SECONDS = 0.03
_OUTAGE_POLL_SECONDS = 0.1
_BALANCE_SECONDS = 1.0
_OLD_KEYS_SECONDS = 2.0
_VERSIONS_PER_BLOCK = 50_000_000
"""Half a block must last through the grace."""
_WAIT_FOR_TERM_SECONDS = 1.0


class FormerPrimary(Unavailable):
    """This server's Redis answers, but the fleet has moved to its successor."""


class Membership:
    def __init__(
        self,
        server_id: str,
        lease: float,
        grace: float,
        registry: Registry,
        redis: Redis,
        subscribers: Subscribers,
        peers: Peers,
        catch_up: Callable[[int], Coroutine[None, None, None]],
    ) -> None:
        self.server_id = server_id
        self.lease = lease
        self._interval = min(lease / _RENEWALS_PER_LEASE, _MAX_INTERVAL_SECONDS)
        self._registry = registry
        self._redis = redis
        self._subscribers = subscribers
        self._peers = peers
        self._catch_up = catch_up
        self._roster = Roster(server_id)
        own = Member(server_id, "", lease, 0, 0, 0, bool(grace), grace, process=processes.own_process())
        self.grace = Grace(own, self._roster, peers, redis)
        self.commits = Commits(registry)
        self.address = ""
        self._term: Term | None = None
        self._term_ended = 0.0
        self._is_stopping = False
        self._doubts = self._reported_doubts = 0
        """How often this server has found that the fleet must confirm every copy, and how many of those it knows of."""
        self._unknown_outcomes = Tasks()
        self._postgres_changes = self._reloaded_for_changes = 0
        self._redis_identity: RedisIdentity | None = None
        self._reached_redis_at = now()
        self._swept_epoch = 0
        self._versions: deque[range] = deque()
        self._serving = asyncio.Event()
        self._wakeup = asyncio.Event()
        self._tasks = Tasks()
        self._errors: dict[Literal["fleet", "redis"], Error] = {}
        self.lapses = {"server": 0, "self": 0}
        self.renewal_seconds = 0.0

    def is_serving(self) -> bool:
        return self._term is not None and self._term.serving and now() < self._term.deadline

    def store_errors(self) -> dict[str, str]:
        """The current error of each store, or an empty string."""
        redis, postgres = self._errors.get("redis"), self._errors.get("fleet")
        if isinstance(postgres, FormerPrimary):
            redis, postgres = redis or postgres, None
        # A full disk may be the reason why Postgres is away, so both are shown.
        of_postgres = dict.fromkeys(filter(None, (str(postgres or ""), self._registry.endpoint.full_disk)))
        return {"redis": str(redis or ""), "postgres": "; ".join(of_postgres)}

    async def term(self) -> Term:
        """The term in which to handle a request. It waits through the short gap between two terms."""
        if not (self._serving.is_set() or self._is_stopping):
            await wait_for_event(self._serving, self._term_ended + _WAIT_FOR_TERM_SECONDS - now())
        if self._term is None or not self.is_serving():
            raise Unavailable(f"the server has no lease: {self._errors.get('fleet', 'it is joining the fleet')}")
        return self._term

    def new_version(self) -> int:
        while self._versions and not self._versions[0]:
            self._versions.popleft()
        if not self._versions:
            raise Unavailable("the server has used up its reserve of versions")
        version, self._versions[0] = self._versions[0][0], self._versions[0][1:]
        return version

    def start(self, address: str, redis_identity: RedisIdentity | None) -> None:
        self.address, self.grace.own = address, replace(self.grace.own, address=address)
        self._redis_identity = redis_identity
        self._tasks.start(self._keep_term())
        self._tasks.repeat(self._watch_redis, self._interval)
        self._tasks.repeat(self.grace.fence_in_redis, self._interval)
        self._tasks.repeat(self._balance, _BALANCE_SECONDS)
        self._tasks.repeat(self._remove_old_keys, _OLD_KEYS_SECONDS)
        if self.grace.own.grace:
            self._tasks.repeat(self._keep_grace, self._interval)

    def on_new_postgres(self) -> None:
        """The term takes no new requests, but its volatile writes may finish."""
        self._postgres_changes += 1
        if self._term:
            self._term.has_outlived_postgres = True
            self._stop_serving(self._term)
        self._wakeup.set()

    def on_farewell(self, request: FarewellRequest) -> None:
        self._roster.note_farewell(request.caller_id)
        self._peers.follow(self._roster.others)
        if not request.has_announced_all:
            self._subscribers.notify([ANYTHING])

    def revalidate_after(self, cutoff: float) -> None:
        """Make the fleet confirm every copy, once a write to Postgres with that cutoff can no longer appear."""

        async def revalidate() -> None:
            await self.commits.outlast(cutoff)
            self._doubt()

        self._unknown_outcomes.start(revalidate())

    async def wait_until_serving(self) -> None:
        await self._serving.wait()

    async def stop(self) -> None:
        self._is_stopping = True
        await self._tasks.cancel()
        await self.grace.aclose()
        has_announced_all = self._term is not None and await self._end_term(self._term, last=True)
        await self.grace.say_farewell(has_announced_all=has_announced_all)
        await self._unknown_outcomes.cancel()

    async def _keep_term(self) -> None:
        while True:
            self._wakeup.clear()
            try:
                await self._step()
                is_settled = self._term and self._term.serving and self._term.reported == self._term.seen
                pause = min(self._interval, self._roster.next_lapse() - now()) if is_settled else 0
            except Error as error:
                pause = min(self._interval, _OUTAGE_POLL_SECONDS)
                self._report("fleet", error)
            except Exception:  # Without this loop, the server would never serve again.
                pause = self._interval
                log.exception("keeping the lease failed")
            await wait_for_event(self._wakeup, max(_FAST_POLL_SECONDS, pause))

    async def _step(self) -> None:
        if self._term and not await self._renew(self._term):
            await self._end_term(self._term)
        if self._term is None:
            self._term = await self._join()
        if sum(map(len, self._versions)) < _VERSIONS_PER_BLOCK // 2:
            self._versions.append(await self._registry.reserve_versions(_VERSIONS_PER_BLOCK))
        if (doubts := self._doubts) > self._reported_doubts:
            await self._registry.request_revalidation()
            self._reported_doubts = doubts
        view = await self._noting_outage(self._registry.view())
        self._roster.observe(view.members, now())
        self.grace.fence_the_ended()
        self._peers.follow(self._roster.others)
        if self._term and view.epoch == self._term.admission.epoch and now() < self._term.deadline:
            await self._follow(self._term, view)
        for member in self._roster.condemn_lapsed(now()):
            log.warning("the lease of the server at %s has lapsed", member.address)
            await self._registry.reap(member)
            self.lapses["server"] += 1
            self._wakeup.set()
        if self._term is None:
            raise FormerPrimary(f"{self._redis.name} is a former primary: the other servers use its successor")
        self._report("fleet", None)

    async def _renew(self, term: Term) -> bool:
        sent, identity, ticket = now(), self._redis_identity, term.grace.newest_ticket
        has_new_redis = identity and not identity.continues(term.admission.redis_identity)
        if sent >= max(term.deadline, term.grace.until) or has_new_redis or term.has_outlived_postgres:
            return False
        term.beat += 1
        sidecars = len(self._subscribers.linked()) if term.serving and self._reaches_redis(_BALANCE_SECONDS) else None
        renewal = Renewal(term.beat, term.seen, self.grace.seconds_on_offer(term), frozenset(self._peers.ids), sidecars)
        term.grace.note_attempt(renewal)
        if not await self._noting_outage(self._registry.renew(term.admission.term, renewal)):
            return False
        if sent >= term.deadline:  # The renewal has only shown that Postgres is there, so the server can join again.
            return False
        if not term.has_outlived_postgres:
            term.deadline, term.reported = max(term.deadline, sent + self.lease), renewal.seen
            term.grace.note_success(renewal, ticket, sent + self.lease)
            self.renewal_seconds = now() - sent
        return not term.has_outlived_postgres

    async def _keep_grace(self) -> None:
        if (term := self._term) is None:
            return
        if now() >= (deadline := term.deadline):
            self._count_lapse(term)
            self._suspend(term, "its lease lapsed")
            if not self._registry.endpoint.outage:
                return
        await self.grace.keep(term)
        if term.is_suspended and term.deadline > max(deadline, now()) and self.grace.is_cut_off:
            self._start_serving(term)
        # The lease is about to lapse. Sidecars that leave now lose no write's outcome.
        elif self.grace.is_left_behind and now() > term.deadline - self.lease / 3:
            self._suspend(term, "another server reaches Postgres, and grants no grace")

    async def _join(self) -> Term | None:
        identity = self._redis_identity

        async def has_seal(keyspace: str, seal: str) -> bool:
            async with aclosing(self._store(identity or RedisIdentity(), keyspace)) as store:
                return await store.has_seal(seal)

        await self._noting_outage(self._registry.view())  # Connects, and so learns which run of Postgres this is.
        sent, changes = now(), self._postgres_changes
        if changes > self._reloaded_for_changes:
            await self._registry.request_policy_reload()
            self._reloaded_for_changes = changes
        admission = await self._registry.join(self.grace.own, identity, has_seal)
        if admission is None:
            return None
        term = Term(admission, self._store(admission.redis_identity, admission.keyspace), sent + self.lease)
        if identity and admission.is_new_keyspace:
            with suppress(Error):
                await term.redis.was_flushed()  # Creates the marker.
        term.has_outlived_postgres = changes != self._postgres_changes
        return term

    async def _follow(self, term: Term, view: View) -> None:
        term.seen = view.terms
        if term.revalidations not in (None, view.revalidations):
            self._subscribers.notify([ANYTHING])
        term.revalidations = view.revalidations
        if term.serving:
            self._tasks.start(self._catch_up(view.policy_revision))
        elif self._roster.all_have_seen(term.admission.term):
            await self._catch_up(view.policy_revision)
            self._start_serving(term)

    async def _end_term(self, term: Term, *, last: bool = False) -> bool:
        """Returns whether the term has announced every change that it may have made."""
        if lapsed := now() >= term.deadline:
            self._count_lapse(term)
        if not last:
            cause = "Postgres is another" if term.has_outlived_postgres else "a new epoch"
            log.warning("term %d is over: %s", term.admission.term, "its lease lapsed" if lapsed else cause)
        self._stop_serving(term)
        drained = await term.writes.drain(max(0, term.deadline - now()))
        await self._subscribers.dismiss()
        term.deadline = 0

        async def seal() -> str | None:
            with suppress(Error):
                return await term.redis.seal()
            return None

        has_doubts = self._unknown_outcomes or self._doubts > self._reported_doubts
        # Otherwise the row stays, and the server that removes it makes the fleet revalidate every copy.
        if has_announced_all := drained and term.all_acknowledged and not (lapsed or has_doubts):
            with suppress(Error):
                await self._registry.leave(seal if last else None)
        self._term = None
        await term.redis.aclose()
        return has_announced_all

    async def _watch_redis(self) -> None:
        try:
            self._redis_identity = identity = await self._redis.identify()
        except Error as error:
            self._redis_identity = None
            self._report("redis", error)
            return
        self._report("redis", None)
        if term := self._term:
            if not identity.continues(term.admission.redis_identity):
                self._wakeup.set()
                return
            self._reached_redis_at = now()
            if term.serving and await term.redis.was_flushed():
                log.warning("%s was flushed, so every copy must be confirmed", self._redis.name)
                self._doubt()

    def _doubt(self) -> None:
        self._doubts += 1
        self._wakeup.set()

    def _reaches_redis(self, seconds: float) -> bool:
        return now() < self._reached_redis_at + seconds

    def _balance(self) -> None:
        if self.is_serving() and not self.grace.is_cut_off:
            # If Redis is down for all, the others have said so by now.
            sidecars, reaches_redis = len(self._subscribers.linked()), self._reaches_redis(2 * _BALANCE_SECONDS)
            self._subscribers.redirect(*balance.moves(sidecars, self._roster.others, reaches_redis=reaches_redis))

    async def _remove_old_keys(self) -> None:
        """Only a serving term knows that no server of an older epoch still writes."""
        is_first = all(self.server_id < member.id for member in self._roster.others)
        if is_first and self._term and self.is_serving() and (epoch := self._term.admission.epoch) != self._swept_epoch:
            if keyspaces := await self._registry.unswept_keyspaces(epoch):
                await remove_keyspaces(self._redis, keyspaces)
                await self._registry.note_swept(keyspaces, epoch)
            self._swept_epoch = epoch

    async def _noting_outage(self, call: Awaitable[T]) -> T:
        sent = now()
        try:
            result = await call
        except Unavailable as error:
            self._registry.endpoint.outage = str(error)
            raise
        self._registry.endpoint.outage, self.grace.reached_postgres_at = "", sent
        return result

    def _count_lapse(self, term: Term) -> None:
        if term.deadline > term.last_lapse:
            term.last_lapse = term.deadline
            self.lapses["self"] += 1

    def _start_serving(self, term: Term) -> None:
        if not term.has_outlived_postgres:
            term.serving, term.is_suspended = True, False
            self._serving.set()
            log.info("serving in term %d of epoch %d", term.admission.term, term.admission.epoch)

    def _suspend(self, term: Term, cause: str) -> None:
        if term.serving:
            log.warning("term %d is suspended: %s", term.admission.term, cause)
            self._stop_serving(term)
            term.is_suspended = True
            self._subscribers.send_away()

    def _stop_serving(self, term: Term) -> None:
        term.serving = term.is_suspended = False
        self._serving.clear()
        self._term_ended = now()

    def _store(self, identity: RedisIdentity, keyspace: str) -> RedisStore:
        return RedisStore(Primaries(self._redis, identity), keyspace)

    def _report(self, subject: Literal["fleet", "redis"], error: Error | None) -> None:
        """Log the start and the end of an outage, and not every failure in between."""
        if error:
            if subject not in self._errors:
                log.warning("%s", error)
            self._errors[subject] = error
        elif past := self._errors.pop(subject, None):
            log.info("resolved: %s", past)
