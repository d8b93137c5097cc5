"""This server's membership of the fleet.

A server works in terms. A term begins with a row in Postgres, is bound to one epoch, and serves once every other server
has seen it. It ends when its lease expires or its epoch is over. The server then revokes its sidecars' leases, and
joins again.

A server of an old epoch can never report that it has seen a newer term, so two epochs never serve at the same time. A
term is also bound to one run of Postgres, so that after a failover no server writes to the new primary while another
still reads the old one.
"""

import asyncio
import logging
from collections import deque
from collections.abc import Callable, Coroutine
from contextlib import aclosing, suppress
from dataclasses import dataclass, field
from typing import Literal

from warmside.errors import Error, Unavailable
from warmside.wire.clock import now
from warmside_common.tasks import Tasks, wait_for_event
from warmside_server.coherence.peers import Peers
from warmside_server.coherence.roster import Roster
from warmside_server.coherence.subscribers import ANYTHING, Subscribers
from warmside_server.stores.fleet import Admission, View
from warmside_server.stores.postgres.registry import Registry
from warmside_server.stores.redis.primary import Primaries, Redis
from warmside_server.stores.redis.store import RedisStore

log = logging.getLogger(__name__)

_RENEWALS_PER_LEASE = 8
_MAX_INTERVAL_SECONDS = 0.5
_FAST_POLL_SECONDS = 0.03
_VERSIONS_PER_BLOCK = 1_000_000
_WAIT_FOR_TERM_SECONDS = 1.0


class FormerPrimary(Unavailable):
    """This server's Redis answers, but the fleet has moved to its successor."""


@dataclass
class Term:
    admission: Admission
    redis: RedisStore
    deadline: float
    serving: bool = False
    seen: int = 0
    """The newest term to which this server sends its invalidations."""
    reported: int = 0
    revalidations: int | None = None
    writes: Tasks = field(default_factory=Tasks)
    all_acknowledged: bool = True

    def check_lease(self) -> None:
        if now() >= self.deadline:
            raise Unavailable("the server has lost its lease")


class Membership:
    def __init__(
        self,
        server_id: str,
        lease: float,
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
        self.address = ""
        self._term: Term | None = None
        self._term_ended = 0.0
        self._needs_revalidation = False
        self._postgres_changes = 0
        self._redis_identity: str | None = None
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
        return {"redis": str(redis or ""), "postgres": str(postgres or "")}

    async def term(self) -> Term:
        """The term in which to handle a request. It waits through the short gap between two terms."""
        if not self._serving.is_set():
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

    def start(self, address: str, redis_identity: str | None) -> None:
        self.address = address
        self._redis_identity = redis_identity
        self._tasks.start(self._keep_term())
        self._tasks.repeat(self._watch_redis, self._interval)

    def on_new_postgres(self) -> None:
        self._postgres_changes += 1
        if self._term:
            self._term.deadline = min(self._term.deadline, now())
        self._wakeup.set()

    async def wait_until_serving(self) -> None:
        await self._serving.wait()

    async def stop(self) -> None:
        await self._tasks.cancel()
        if self._term:
            await self._end_term(self._term, last=True)

    async def _keep_term(self) -> None:
        while True:
            self._wakeup.clear()
            try:
                await self._step()
                in_transition = not (self._term and self._term.serving and self._term.reported == self._term.seen)
            except Error as error:
                in_transition = False
                self._report("fleet", error)
            except Exception:  # Without this loop, the server would never serve again.
                in_transition = False
                log.exception("keeping the lease failed")
            pause = _FAST_POLL_SECONDS if in_transition else self._interval
            await wait_for_event(self._wakeup, max(_FAST_POLL_SECONDS, min(pause, self._roster.next_lapse() - now())))

    async def _step(self) -> None:
        if self._term and not await self._renew(self._term):
            await self._end_term(self._term)
        if self._term is None:
            self._term = await self._join()
        if sum(map(len, self._versions)) < _VERSIONS_PER_BLOCK // 2:
            self._versions.append(await self._registry.reserve_versions(_VERSIONS_PER_BLOCK))
        if self._needs_revalidation:
            await self._registry.request_revalidation()
            self._needs_revalidation = False
        view = await self._registry.view()
        self._roster.observe(view.members, now())
        self._peers.follow(self._roster.others)
        if self._term and view.epoch == self._term.admission.epoch and now() < self._term.deadline:
            await self._follow(self._term, view)
        for member in self._roster.lapsed(now()):
            log.warning("the lease of the server at %s has lapsed", member.address)
            await self._registry.reap(member)
            self.lapses["server"] += 1
            self._wakeup.set()
        if self._term is None:
            raise FormerPrimary(f"{self._redis.name} is a former primary: the other servers use its successor")
        self._report("fleet", None)

    async def _renew(self, term: Term) -> bool:
        sent, seen, changes = now(), term.seen, self._postgres_changes
        if sent >= term.deadline or self._redis_identity not in (None, term.admission.redis_identity):
            return False
        if not await self._registry.renew(term.admission.term, seen) or changes != self._postgres_changes:
            return False
        term.deadline, term.reported = sent + self.lease, seen
        self.renewal_seconds = now() - sent
        return True

    async def _join(self) -> Term | None:
        identity = self._redis_identity

        async def has_seal(keyspace: str, seal: str) -> bool:
            async with aclosing(self._store(identity or "", keyspace)) as store:
                return await store.has_seal(seal)

        await self._registry.view()  # Connects, and so learns which run of Postgres this is.
        sent, changes = now(), self._postgres_changes
        admission = await self._registry.join(self.address, self.lease, identity, has_seal)
        if admission is None:
            return None
        term = Term(admission, self._store(admission.redis_identity, admission.keyspace), sent + self.lease)
        if identity and admission.is_new_keyspace:
            with suppress(Error):
                await term.redis.was_flushed()  # Creates the marker.
        if changes != self._postgres_changes:
            term.deadline = sent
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
            term.serving = True
            self._serving.set()
            log.info("serving in term %d of epoch %d", term.admission.term, term.admission.epoch)

    async def _end_term(self, term: Term, *, last: bool = False) -> None:
        lapsed = now() >= term.deadline
        self.lapses["self"] += lapsed
        if not last:
            log.warning(
                "term %d is over: %s",
                term.admission.term,
                "its lease lapsed, or Postgres is another" if lapsed else "a new epoch",
            )
        term.serving = False
        self._serving.clear()
        self._term_ended = now()
        drained = await term.writes.drain(max(0, term.deadline - now()))
        await self._subscribers.dismiss()
        term.deadline = 0

        async def seal() -> str | None:
            with suppress(Error):
                return await term.redis.seal()
            return None

        # Otherwise the row stays, and the server that removes it makes the fleet revalidate every copy.
        if drained and term.all_acknowledged and not lapsed:
            with suppress(Error):
                await self._registry.leave(seal if last else None)
        self._term = None
        await term.redis.aclose()

    async def _watch_redis(self) -> None:
        try:
            self._redis_identity = identity = await self._redis.identify()
        except Error as error:
            self._redis_identity = None
            self._report("redis", error)
            return
        self._report("redis", None)
        if term := self._term:
            if identity != term.admission.redis_identity:
                self._wakeup.set()
            elif term.serving and await term.redis.was_flushed():
                log.warning("%s was flushed, so every copy must be confirmed", self._redis.name)
                self._needs_revalidation = True
                self._wakeup.set()

    def _store(self, identity: str, keyspace: str) -> RedisStore:
        return RedisStore(Primaries(self._redis, identity), keyspace)

    def _report(self, subject: Literal["fleet", "redis"], error: Error | None) -> None:
        """Log the start and the end of an outage, and not every failure in between."""
        if error:
            if subject not in self._errors:
                log.warning("%s", error)
            self._errors[subject] = error
        elif past := self._errors.pop(subject, None):
            log.info("resolved: %s", past)
