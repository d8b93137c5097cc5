"""Single flight across the fleet, which prevents a stampede: one caller's hits, claims and waits.

* Each key ends in one verdict. Until then it is read and contended for in turns: a store that has a usable version
  refuses the claim, and the key is read again.
* A lone key's claim travels with its read, so a miss costs one round trip. The write of the result ends the claim.
* A version that the caller has rejected counts as missing, so that the store grants the claim in spite of it.
* A claim may have been granted even if its answer was lost, so every key that was asked for is released in the end.
* Claims are renewed until the caller's timeout, and then offered to a waiter. So one that hangs lets others in.
* The store counts each key's failed computations, and a caller compares that with the count at its first contention.
  After one more, it takes a stale value if it may. After two, it computes, with a claim or without. So nobody waits
  for more than two failures, and waiters never run one after another.
* Callers of the same keys share their reads and their waits. If a shared wait wins a claim, it belongs to the caller
  whose token was sent.
"""

import asyncio
import secrets
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Literal, NamedTuple, Protocol

from warmside.errors import Error
from warmside.v1 import compute_pb2 as pb
from warmside.v1 import link_pb2 as link
from warmside.v1.entry_pb2 import TIER_MEMORY, Entry
from warmside.v1.values_pb2 import GetManyResponse
from warmside.wire.clock import now
from warmside.wire.durations import from_seconds, seconds_in
from warmside.wire.limits import ANY_VERSION
from warmside_common.metrics.reads import MISS, ReadStats
from warmside_common.services.shared_calls import SharedCalls
from warmside_common.services.value_backend import MAX_HIT_BYTES, LocalCache, Reading, ValueBackend
from warmside_common.services.verdicts import EncodedEntry, EntryEncoder, Verdict

MAX_FAILURES = 2
_RENEW_SECONDS = 0.75
_DEFAULT_TIMEOUT_SECONDS = 3600


class ClaimBackend(Protocol):
    async def contend(self, request: link.ContendRequest) -> link.ContendResponse: ...

    async def renew(self, request: link.RenewClaimsRequest) -> link.RenewClaimsResponse: ...

    async def release(self, request: pb.ReleaseRequest) -> pb.ReleaseResponse: ...


_Source = Literal["copies too", "store", "stale too"]


class _EncodedReading(NamedTuple):
    entries: list[EncodedEntry]
    deferred: list[str]
    claim_status: link.ClaimStatus | None


@dataclass(frozen=True)
class FlightContext:
    """The parts of a server or a sidecar that all flights use."""

    values: ValueBackend
    local: LocalCache | None
    claims: ClaimBackend
    stats: ReadStats
    encoder: EntryEncoder = field(default_factory=EntryEncoder)
    reads: SharedCalls[_EncodedReading] = field(default_factory=SharedCalls)
    waits: SharedCalls[Sequence[link.ClaimStatus]] = field(default_factory=SharedCalls)


class SingleFlight:
    def __init__(self, request: pb.ClaimRequest, context: FlightContext) -> None:
        self.token = 1 + secrets.randbelow(2**53 - 1)
        self._rejected = dict(request.rejected_versions)
        self.undecided = {key: ANY_VERSION if request.refresh else self._rejected.get(key, 0) for key in request.keys}
        """For each key, the version that counts as missing."""
        self.is_waiting = False
        self._request = request
        self._namespace = request.namespace
        self._context = context
        self._values, self._local, self._claims = context.values, context.local, context.claims
        self._readable = [key for key, unwanted in self.undecided.items() if not unwanted]
        self._claim_status: link.ClaimStatus | None = None
        """The outcome of a claim that was sent with the read of a single key."""
        self._asked: set[str] = set()
        """The keys that the store may have granted, even if its answer was lost."""
        self._held_until: dict[str, float] = {}
        self._failures: dict[str, int] = {}
        self._new_failures: dict[str, int] = {}
        self._earlier_failures = dict(request.earlier_failures)
        """The part of each count that is from before this caller began to wait."""

    @property
    def holds_claims(self) -> bool:
        return bool(self._held_until)

    @property
    def needs_release(self) -> bool:
        return bool(self._asked or self._held_until)

    def note_stored(self, key: str) -> None:
        self._held_until.pop(key, None)

    def take_new_failures(self) -> dict[str, int]:
        """The counts that the caller has not been told yet."""
        new, self._new_failures = self._new_failures, {}
        return new

    async def next_verdicts(self) -> list[Verdict]:
        """Returns an empty list before it first waits for another caller's computation. It is safe to retry."""
        while True:
            contending = not self._readable
            verdicts = await (self._contend(list(self.undecided)) if contending else self._read())
            for verdict in verdicts:
                self._decide(verdict)
            if any(verdict.message.kind == pb.VERDICT_KIND_COMPUTE for verdict in verdicts):
                self.undecided.clear()  # A busy caller must not win keys that idle waiters could compute.
            if contending and not self._readable and not self.is_waiting:
                self.is_waiting = True
                return verdicts
            if verdicts:
                return verdicts

    async def keep_claims(self) -> None:
        """Renew the claims until every key is decided and every claim has ended."""
        while self.undecided or self._held_until:
            await asyncio.sleep(_RENEW_SECONDS)
            if overdue := [key for key, until in self._held_until.items() if until <= now()]:
                self._held_until = {key: until for key, until in self._held_until.items() if key not in overdue}
                offer = pb.ReleaseRequest(
                    namespace=self._namespace, keys=overdue, token=self.token, only_to_waiter=True
                )
                with suppress(Error):  # They then lapse.
                    await self._claims.release(offer)
            if keys := list(self._held_until):
                with suppress(Error):
                    request = link.RenewClaimsRequest(namespace=self._namespace, keys=keys, token=self.token)
                    for key in set(keys) - set((await self._claims.renew(request)).keys):
                        self._held_until.pop(key, None)

    async def release(self) -> None:
        """If this fails, the claims lapse."""
        if self._held_until:
            cause = pb.RELEASE_CAUSE_ABANDONED if self._request.may_abandon else pb.RELEASE_CAUSE_UNSPECIFIED
            await self._release(list(self._held_until), cause)
        if self._asked:
            await self._release(list(self._asked), pb.RELEASE_CAUSE_ABANDONED)

    async def _release(self, keys: list[str], cause: pb.ReleaseCause.ValueType) -> None:
        await self._claims.release(
            pb.ReleaseRequest(namespace=self._namespace, keys=keys, token=self.token, cause=cause)
        )

    async def _read(self) -> list[Verdict]:
        began, asked = now(), len(self._readable)
        # This host's copy may be the unwanted version, because its invalidation may not have arrived yet.
        source: _Source = "store" if self._request.refresh or self._rejected else "copies too"
        (entries, deferred, claim_status), is_own = await self._share_read(self._readable, source)
        self._readable, self._claim_status = list(deferred), claim_status if is_own else None
        is_miss = len(entries) + len(deferred) < asked
        self._context.stats.time([entry.details for entry in entries], is_miss, now() - began)
        verdicts = []
        for entry in entries:
            details = entry.details
            if not self._can_use(entry):
                self.undecided[details.key] = self._rejected[details.key] = details.version
                continue
            in_table = entry.is_large and self._request.reads_table and details.source == TIER_MEMORY
            verdicts.append(Verdict(pb.Verdict(key=details.key, kind=pb.VERDICT_KIND_HIT, in_table=in_table), entry))
            if source == "copies too" and (uncounted := self._request.followers + (not is_own)):
                self._values.count_shared_hits(self._namespace, details, uncounted)
        return verdicts

    def _can_use(self, entry: EncodedEntry) -> bool:
        is_readable = self._request.reads_snapshots or not entry.is_snapshot
        return is_readable and entry.details.version != self._rejected.get(entry.details.key)

    async def _share_read(self, keys: list[str], source: _Source) -> tuple[_EncodedReading, bool]:
        return await self._context.reads.share((self._namespace, source, *keys), partial(self._read_from, keys, source))

    async def _read_from(self, keys: list[str], source: _Source) -> _EncodedReading:
        if source == "copies too":
            reading = await self._read_copies_too(self._namespace, keys)
        else:
            reading = await self._values.peek(self._namespace, keys, stale=source == "stale too")
        entries = [self._context.encoder.encode(self._namespace, entry) for entry in reading.entries]
        if any(entry.is_large for entry in entries):
            await asyncio.sleep(0)  # A read from memory does not wait, so no other caller could share the next one.
        return _EncodedReading(entries, reading.deferred, reading.claim_status)

    async def _read_copies_too(self, namespace: str, keys: list[str]) -> Reading:
        found: list[Entry] = []
        others = keys
        if self._local:
            hits = self._local.from_memory(namespace, keys)
            if hits.found:
                found, others = list(GetManyResponse.FromString(hits.encoded).entries), list(hits.others)
            if not others or len(hits.encoded) >= MAX_HIT_BYTES:
                return Reading(found, others)
        if len(self.undecided) > 1 or self.is_waiting:
            entries, deferred, _ = await self._values.read(namespace, others)
            return Reading(found + entries, deferred)
        was_asked = bool(self._asked)
        reading = await self._values.read(namespace, others, self._ask_for(others))
        if reading.entries and not was_asked:
            self._asked.clear()
        return reading

    def _ask_for(self, keys: Sequence[str]) -> link.ContendRequest:
        self._asked.update(keys)
        return link.ContendRequest(
            namespace=self._namespace,
            keys=keys,
            unwanted_versions=[self.undecided[key] for key in keys],
            tags=self._request.tags,
            token=self.token,
            ignore_cooldown=self._request.refresh,
            wait=self.is_waiting,
            known_failures=[self._failures.get(key, 0) for key in keys] if self.is_waiting else None,
        )

    async def _contend(self, keys: Sequence[str]) -> list[Verdict]:
        known, self._claim_status = self._claim_status, None
        claim_statuses = dict(zip(keys, [known] if known else await self._claim_statuses(keys), strict=True))
        for key, claim_status in claim_statuses.items():
            self._note_failures(key, claim_status.failures)
        old_entries = await self._old_entries([key for key in keys if self._wants_old(key, claim_statuses[key])])
        verdicts, unneeded = [], []
        for key, claim_status in claim_statuses.items():
            if not (granted := claim_status.state == link.CLAIM_STATE_GRANTED):
                self._asked.discard(key)
            if self.undecided[key] == ANY_VERSION:
                self.undecided[key] = claim_status.version
            if claim_status.state == link.CLAIM_STATE_PRESENT:
                self._readable.append(key)
            elif message := self._verdict(key, claim_status, has_old=key in old_entries):
                verdicts.append(Verdict(message, old_entries.get(key)))
                if granted and message.kind == pb.VERDICT_KIND_HIT:
                    unneeded.append(key)
        if unneeded:
            with suppress(Error):
                await self._release(unneeded, pb.RELEASE_CAUSE_ABANDONED)
                self._asked.difference_update(unneeded)
        return verdicts

    async def _claim_statuses(self, keys: Sequence[str]) -> Sequence[link.ClaimStatus]:
        async def ask() -> Sequence[link.ClaimStatus]:
            return (await self._claims.contend(self._ask_for(keys))).claim_statuses

        if not self.is_waiting or self._asked:  # Only its own token finds a claim whose answer was lost.
            return await ask()
        states = ((key, self.undecided[key], self._failures.get(key)) for key in keys)
        statuses, is_own = await self._context.waits.share((self._namespace, self._request.refresh, *states), ask)
        return statuses if is_own else [_as_others_see_it(status) for status in statuses]

    def _note_failures(self, key: str, count: int) -> None:
        if count != self._failures.get(key):
            self._failures[key] = self._new_failures[key] = count
            self._earlier_failures[key] = min(count, self._earlier_failures.get(key, count))

    def _failures_seen(self, key: str) -> int:
        return self._failures[key] - self._earlier_failures[key]

    def _may_serve_stale(self, claim_status: link.ClaimStatus) -> bool:
        window = seconds_in(self._request.stale_while_revalidate)
        return not self._request.refresh and window > 0 and claim_status.stale_seconds <= window

    def _wants_old(self, key: str, claim_status: link.ClaimStatus) -> bool:
        if not claim_status.version or claim_status.state == link.CLAIM_STATE_PRESENT:
            return False
        window = seconds_in(self._request.stale_if_error)
        goes_on_waiting = claim_status.state == link.CLAIM_STATE_BUSY and not self._failures_seen(key)
        for_errors = not goes_on_waiting and window > 0 and claim_status.stale_seconds <= window
        return for_errors or self._may_serve_stale(claim_status)

    async def _old_entries(self, keys: list[str]) -> dict[str, EncodedEntry]:
        """Read stale entries. Those that do not fit in one reply count as missing."""
        entries = (await self._share_read(keys, "stale too"))[0].entries if keys else []
        return {entry.details.key: entry for entry in entries if self._can_use(entry)}

    def _verdict(self, key: str, claim_status: link.ClaimStatus, *, has_old: bool) -> pb.Verdict | None:
        """None if the caller must wait."""
        verdict, state, failures = pb.Verdict(key=key), claim_status.state, self._failures_seen(key)
        granted = state == link.CLAIM_STATE_GRANTED
        if has_old and self._may_serve_stale(claim_status):
            verdict.kind = pb.VERDICT_KIND_REVALIDATE if granted else pb.VERDICT_KIND_HIT
        elif state == link.CLAIM_STATE_COOLING:
            verdict.kind, verdict.reason = pb.VERDICT_KIND_COOLING_DOWN, claim_status.reason
            verdict.retry_after.CopyFrom(from_seconds(claim_status.seconds))
        elif has_old and failures:
            verdict.kind = pb.VERDICT_KIND_HIT
        elif state == link.CLAIM_STATE_REFUSED:
            verdict.kind, verdict.reason = pb.VERDICT_KIND_COMPUTE, claim_status.reason
            verdict.unclaimed = verdict.ends_waiting = True
        elif failures >= MAX_FAILURES:
            verdict.kind, verdict.unclaimed, verdict.ends_waiting = pb.VERDICT_KIND_COMPUTE, not granted, True
        elif granted:
            verdict.kind = pb.VERDICT_KIND_COMPUTE
        else:
            return None
        return verdict

    def _decide(self, verdict: Verdict) -> None:
        (message, entry), request, stats = verdict, self._request, self._context.stats
        key, kind = message.key, message.kind
        del self.undecided[key]
        callers = 1 if kind == pb.VERDICT_KIND_COMPUTE and not message.ends_waiting else 1 + request.followers
        if computes := kind in (pb.VERDICT_KIND_COMPUTE, pb.VERDICT_KIND_REVALIDATE):
            stats.count_computations(self._namespace, callers if message.ends_waiting else 1)
            if not message.unclaimed:
                self._asked.discard(key)
                self._held_until[key] = now() + (seconds_in(request.timeout) or _DEFAULT_TIMEOUT_SECONDS)
        if not entry or kind not in (pb.VERDICT_KIND_HIT, pb.VERDICT_KIND_REVALIDATE):
            stats.count(self._namespace, MISS, callers)
        elif not request.fingerprint or entry.details.fingerprint in (b"", request.fingerprint):
            stats.count_hit(self._namespace, entry.details, saving=not computes)
            if request.followers:
                stats.count_hit(self._namespace, entry.details, request.followers)


def _as_others_see_it(claim_status: link.ClaimStatus) -> link.ClaimStatus:
    if claim_status.state != link.CLAIM_STATE_GRANTED:
        return claim_status
    busy = link.ClaimStatus()
    busy.CopyFrom(claim_status)
    busy.state = link.CLAIM_STATE_BUSY
    return busy
