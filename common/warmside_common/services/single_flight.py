"""Single flight across the fleet, which prevents a stampede: one caller's hits, claims and waits.

* Each key ends in one verdict. Until then it is read and contended for in turns: a store that has a usable version
  refuses the claim, and the key is read again.
* A lone key's claim travels with its read, so a miss costs one round trip. The write of the result ends the claim.
* A version that the caller has rejected counts as missing, so that the store grants the claim in spite of it.
* A claim may have been granted even if its answer was lost, so every key that was asked for is released in the end.
* Claims are renewed only until the caller's timeout. A computation that hangs therefore lets others in.
"""

import asyncio
import secrets
from collections.abc import Sequence
from contextlib import suppress
from typing import Protocol

from warmside.errors import Error
from warmside.v1 import compute_pb2 as pb
from warmside.v1 import link_pb2 as link
from warmside.v1.entry_pb2 import Entry
from warmside.v1.values_pb2 import GetManyResponse
from warmside.wire.clock import now
from warmside.wire.durations import from_seconds, seconds_in
from warmside.wire.limits import ANY_VERSION
from warmside.wire.values import is_snapshot
from warmside_common.metrics.reads import MISS, ReadStats
from warmside_common.services.value_backend import MAX_HIT_BYTES, LocalCache, Reading, ValueBackend

_RENEW_SECONDS = 0.75
_DEFAULT_TIMEOUT_SECONDS = 3600


class ClaimBackend(Protocol):
    async def contend(self, request: link.ContendRequest) -> link.ContendResponse: ...

    async def renew(self, request: link.RenewClaimsRequest) -> link.RenewClaimsResponse: ...

    async def release(self, request: pb.ReleaseRequest) -> pb.ReleaseResponse: ...


class SingleFlight:
    def __init__(
        self,
        request: pb.ClaimRequest,
        values: ValueBackend,
        local: LocalCache | None,
        claims: ClaimBackend,
        reads: ReadStats,
    ) -> None:
        self.token = 1 + secrets.randbelow(2**53 - 1)
        self._rejected = dict(request.rejected_versions)
        self.undecided = {key: ANY_VERSION if request.refresh else self._rejected.get(key, 0) for key in request.keys}
        """For each key, the version that counts as missing."""
        self.is_waiting = False
        self._request = request
        self._namespace = request.namespace
        self._values = values
        self._local = local
        self._claims = claims
        self._reads = reads
        self._readable = [key for key, unwanted in self.undecided.items() if not unwanted]
        self._claim_status: link.ClaimStatus | None = None
        """The outcome of a claim that was sent with the read of a single key."""
        self._asked: set[str] = set()
        """The keys that the store may have granted, even if its answer was lost."""
        self._held_until: dict[str, float] = {}

    @property
    def holds_claims(self) -> bool:
        return bool(self._held_until)

    @property
    def needs_release(self) -> bool:
        return bool(self._asked or self._held_until)

    def note_stored(self, key: str) -> None:
        self._held_until.pop(key, None)

    async def next_verdicts(self) -> list[pb.Verdict]:
        """Returns an empty list before it first waits for another caller's computation. It is safe to retry."""
        while True:
            contending = not self._readable
            verdicts = await (self._contend(list(self.undecided)) if contending else self._read())
            for verdict in verdicts:
                self._decide(verdict)
            if any(verdict.kind == pb.VERDICT_KIND_COMPUTE for verdict in verdicts):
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
            self._held_until = {key: until for key, until in self._held_until.items() if until > now()}
            if keys := list(self._held_until):
                with suppress(Error):
                    request = link.RenewClaimsRequest(namespace=self._namespace, keys=keys, token=self.token)
                    for key in set(keys) - set((await self._claims.renew(request)).keys):
                        self._held_until.pop(key, None)

    async def release(self) -> None:
        """If this fails, the claims lapse."""
        if keys := self._asked | self._held_until.keys():
            await self._claims.release(pb.ReleaseRequest(namespace=self._namespace, keys=keys, token=self.token))

    async def _read(self) -> list[pb.Verdict]:
        began, asked = now(), len(self._readable)
        # This host's copy may be the unwanted version, because its invalidation may not have arrived yet.
        read = self._values.peek if self._request.refresh or self._rejected else self._read_copies_too
        entries, self._readable, self._claim_status = await read(self._namespace, self._readable)
        self._reads.time(entries, len(entries) + len(self._readable) < asked, now() - began)
        verdicts = []
        for entry in entries:
            if self._can_use(entry):
                verdicts.append(pb.Verdict(key=entry.key, kind=pb.VERDICT_KIND_HIT, entry=entry))
            else:
                self.undecided[entry.key] = self._rejected[entry.key] = entry.version
        return verdicts

    def _can_use(self, entry: Entry) -> bool:
        is_readable = self._request.reads_snapshots or not is_snapshot(entry.value.data)
        return is_readable and entry.version != self._rejected.get(entry.key)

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
        )

    async def _contend(self, keys: Sequence[str]) -> list[pb.Verdict]:
        known, self._claim_status = self._claim_status, None
        answers = [known] if known else (await self._claims.contend(self._ask_for(keys))).claim_statuses
        claim_statuses = dict(zip(keys, answers, strict=True))
        old_entries = await self._old_entries([key for key in keys if self._wants_old(claim_statuses[key])])
        verdicts = []
        for key, claim_status in claim_statuses.items():
            if claim_status.state != link.CLAIM_STATE_GRANTED:
                self._asked.discard(key)
            if self.undecided[key] == ANY_VERSION:
                self.undecided[key] = claim_status.version
            if claim_status.state == link.CLAIM_STATE_PRESENT:
                self._readable.append(key)
            elif verdict := self._verdict(key, claim_status, old_entries.get(key)):
                verdicts.append(verdict)
        return verdicts

    def _may_serve_stale(self, claim_status: link.ClaimStatus) -> bool:
        window = seconds_in(self._request.stale_while_revalidate)
        return not self._request.refresh and window > 0 and claim_status.stale_seconds <= window

    def _wants_old(self, claim_status: link.ClaimStatus) -> bool:
        if not claim_status.version or claim_status.state == link.CLAIM_STATE_PRESENT:
            return False
        window = seconds_in(self._request.stale_if_error)
        for_errors = claim_status.state != link.CLAIM_STATE_BUSY and window > 0 and claim_status.stale_seconds <= window
        return for_errors or self._may_serve_stale(claim_status)

    async def _old_entries(self, keys: list[str]) -> dict[str, Entry]:
        """Read stale entries. Those that do not fit in one reply count as missing."""
        entries = (await self._values.peek(self._namespace, keys, stale=True)).entries if keys else []
        return {entry.key: entry for entry in entries if self._can_use(entry)}

    def _verdict(self, key: str, claim_status: link.ClaimStatus, old: Entry | None) -> pb.Verdict | None:
        verdict, granted = pb.Verdict(key=key, entry=old), claim_status.state == link.CLAIM_STATE_GRANTED
        if old and self._may_serve_stale(claim_status):
            verdict.kind = pb.VERDICT_KIND_REVALIDATE if granted else pb.VERDICT_KIND_HIT
        elif granted:
            verdict.kind = pb.VERDICT_KIND_COMPUTE
        elif claim_status.state == link.CLAIM_STATE_COOLING:
            verdict.kind, verdict.reason = pb.VERDICT_KIND_COOLING_DOWN, claim_status.reason
            verdict.retry_after.CopyFrom(from_seconds(claim_status.seconds))
        else:
            return None
        return verdict

    def _decide(self, verdict: pb.Verdict) -> None:
        del self.undecided[verdict.key]
        if granted := verdict.kind in (pb.VERDICT_KIND_COMPUTE, pb.VERDICT_KIND_REVALIDATE):
            self._asked.discard(verdict.key)
            self._held_until[verdict.key] = now() + (seconds_in(self._request.timeout) or _DEFAULT_TIMEOUT_SECONDS)
            self._reads.count_computation(self._namespace)
        if verdict.kind not in (pb.VERDICT_KIND_HIT, pb.VERDICT_KIND_REVALIDATE):
            self._reads.count(self._namespace, MISS)
        elif not self._request.fingerprint or verdict.entry.fingerprint in (b"", self._request.fingerprint):
            self._reads.count_hit(self._namespace, verdict.entry, saving=not granted)
