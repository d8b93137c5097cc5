"""This server's place in the fleet.

A server works in terms. A term begins with a row in Postgres, is bound to one epoch, and serves once
every other server has seen it. It ends for good when its lease lapses or its epoch is over; the server
then takes back its sidecars' leases, and joins again. A server of an old epoch can never report that it
has seen a newer term, so two epochs never serve at the same time. A term is also bound to one run of
Postgres, so that after a failover nobody writes to the new primary while another still reads the old one.
"""

import asyncio
import logging
from collections import deque
from collections.abc import Callable, Coroutine
from contextlib import aclosing, suppress
from dataclasses import dataclass, field

from warmside.errors import Error, Unavailable
from warmside.wire.clock import now
from warmside_common.tasks import Tasks, wait_for_event
from warmside_server.coherence.audience import ANYTHING, Audience
from warmside_server.coherence.peers import Peers
from warmside_server.coherence.roster import Roster
from warmside_server.postgres.register import Admission, Register, View
from warmside_server.redis.primary import Primaries, Redis
from warmside_server.redis.store import RedisStore

log = logging.getLogger(__name__)

_RENEWALS_PER_LEASE = 8
_LONGEST_INTERVAL_SECONDS = 0.5
_HURRIED_SECONDS = 0.03
_VERSIONS_PER_BLOCK = 1_000_000
_WAIT_FOR_TERM_SECONDS = 1.0
_FORMER_PRIMARY = "is a former primary: the other servers use its successor"


@dataclass
class Term:
    admission: Admission
    redis: RedisStore
    deadline: float
    serving: bool = False
    seen: int = 0
    """The newest term that this server tells its writes to."""
    reported: int = 0
    doubts: int | None = None
    writes: Tasks = field(default_factory=Tasks)
    all_heard: bool = True

    def check_lease(self) -> None:
        if now() >= self.deadline:
            raise Unavailable("the server has lost its lease")


class Membership:
    def __init__(
        self,
        server_id: str,
        lease: float,
        register: Register,
        redis: Redis,
        audience: Audience,
        peers: Peers,
        catch_up: Callable[[int], Coroutine[None, None, None]],
    ) -> None:
        self.server_id = server_id
        self.lease = lease
        self._interval = min(lease / _RENEWALS_PER_LEASE, _LONGEST_INTERVAL_SECONDS)
        self._register = register
        self._redis = redis
        self._audience = audience
        self._peers = peers
        self._catch_up = catch_up
        self._roster = Roster(server_id)
        self.address = ""
        self._term: Term | None = None
        self._term_ended = 0.0
        self._owes_doubt = False
        self._postgres_changes = 0
        self._redis_identity: str | None = None
        self._versions: deque[range] = deque()
        self._serving = asyncio.Event()
        self._stirred = asyncio.Event()
        self._tasks = Tasks()
        self._troubles: dict[str, str] = {}
        self.lapses = {"server": 0, "self": 0}
        self.renewal_seconds = 0.0

    def is_serving(self) -> bool:
        return self._term is not None and self._term.serving and now() < self._term.deadline

    def troubles(self) -> dict[str, str]:
        """What is wrong with each store, if anything."""
        fleet = self._troubles.get("fleet", "")
        is_former_primary = fleet.endswith(_FORMER_PRIMARY)
        return {
            "redis": self._troubles.get("redis", fleet * is_former_primary),
            "postgres": fleet * (not is_former_primary),
        }

    async def term(self) -> Term:
        """The term in which to handle a request. The short gap between two is waited out."""
        if not self._serving.is_set():
            await wait_for_event(self._serving, self._term_ended + _WAIT_FOR_TERM_SECONDS - now())
        if self._term is None or not self.is_serving():
            raise Unavailable(f"the server has no lease: {self._troubles.get('fleet', 'it is joining the fleet')}")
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
        self._stirred.set()

    async def wait_until_serving(self) -> None:
        await self._serving.wait()

    async def stop(self) -> None:
        await self._tasks.cancel()
        if self._term:
            await self._end_term(self._term, last=True)

    async def _keep_term(self) -> None:
        while True:
            self._stirred.clear()
            try:
                await self._step()
                hurried = not (self._term and self._term.serving and self._term.reported == self._term.seen)
            except Error as error:
                hurried = False
                self._report("fleet", str(error))
            except Exception:  # Without this loop, the server would never serve again.
                hurried = False
                log.exception("keeping the lease failed")
            pause = _HURRIED_SECONDS if hurried else self._interval
            await wait_for_event(self._stirred, max(_HURRIED_SECONDS, min(pause, self._roster.next_lapse() - now())))

    async def _step(self) -> None:
        if self._term and not await self._renew(self._term):
            await self._end_term(self._term)
        if self._term is None:
            self._term = await self._join()
        if sum(map(len, self._versions)) < _VERSIONS_PER_BLOCK // 2:
            self._versions.append(await self._register.reserve_versions(_VERSIONS_PER_BLOCK))
        if self._owes_doubt:
            await self._register.cast_doubt()
            self._owes_doubt = False
        view = await self._register.view()
        self._roster.observe(view.members, now())
        self._peers.follow(self._roster.others)
        if self._term and view.epoch == self._term.admission.epoch and now() < self._term.deadline:
            await self._follow(self._term, view)
        for member in self._roster.lapsed(now()):
            log.warning("the lease of the server at %s has lapsed", member.address)
            await self._register.reap(member)
            self.lapses["server"] += 1
            self._stirred.set()
        if self._term is None:
            raise Unavailable(f"{self._redis.name} {_FORMER_PRIMARY}")
        self._report("fleet", None)

    async def _renew(self, term: Term) -> bool:
        sent, seen, changes = now(), term.seen, self._postgres_changes
        if sent >= term.deadline or self._redis_identity not in (None, term.admission.redis_identity):
            return False
        if not await self._register.renew(term.admission.term, seen) or changes != self._postgres_changes:
            return False
        term.deadline, term.reported = sent + self.lease, seen
        self.renewal_seconds = now() - sent
        return True

    async def _join(self) -> Term | None:
        identity = self._redis_identity

        async def has_seal(keyspace: str, seal: str) -> bool:
            async with aclosing(self._store(identity or "", keyspace)) as store:
                return await store.has_seal(seal)

        await self._register.view()  # Connects, and so finds out now which Postgres this is.
        sent, changes = now(), self._postgres_changes
        admission = await self._register.join(self.address, self.lease, identity, has_seal)
        if admission is None:
            return None
        term = Term(admission, self._store(admission.redis_identity, admission.keyspace), sent + self.lease)
        if identity and admission.is_new_keyspace:
            with suppress(Error):
                await term.redis.was_flushed()  # Lays the marker.
        if changes != self._postgres_changes:
            term.deadline = sent
        return term

    async def _follow(self, term: Term, view: View) -> None:
        term.seen = view.terms
        if term.doubts not in (None, view.doubts):
            self._audience.tell([ANYTHING])
        term.doubts = view.doubts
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
        await self._audience.dismiss()
        term.deadline = 0

        async def seal() -> str | None:
            with suppress(Error):
                return await term.redis.seal()
            return None

        # Otherwise the row stays, and whoever removes it makes every copy in the fleet unconfirmed.
        if drained and term.all_heard and not lapsed:
            with suppress(Error):
                await self._register.leave(seal if last else None)
        self._term = None
        await term.redis.aclose()

    async def _watch_redis(self) -> None:
        try:
            self._redis_identity = identity = await self._redis.identify()
        except Error as error:
            self._redis_identity = None
            self._report("redis", str(error))
            return
        self._report("redis", None)
        if term := self._term:
            if identity != term.admission.redis_identity:
                self._stirred.set()
            elif term.serving and await term.redis.was_flushed():
                log.warning("%s was flushed, so every copy must be confirmed", self._redis.name)
                self._owes_doubt = True
                self._stirred.set()

    def _store(self, identity: str, keyspace: str) -> RedisStore:
        return RedisStore(Primaries(self._redis, identity), keyspace)

    def _report(self, subject: str, trouble: str | None) -> None:
        """Log the beginning and the end of a trouble, and not every failure in between."""
        if trouble:
            if subject not in self._troubles:
                log.warning("%s", trouble)
            self._troubles[subject] = trouble
        elif past := self._troubles.pop(subject, None):
            log.info("over: %s", past)
