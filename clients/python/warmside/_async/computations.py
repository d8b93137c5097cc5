"""Get-or-compute: a hit if there is one, else one computation for the fleet, else one without the cache."""

import dataclasses
import inspect
import logging
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, get_args

from warmside import _asyncio_io as io
from warmside._arguments import Ttl, key_batches
from warmside._async.circuit_breaker import AsyncCircuitBreaker
from warmside._async.claim import AsyncClaim, BatchFunction, call
from warmside._async.connection import AsyncConnection
from warmside._async.contention import AsyncContention, Contender
from warmside._async.recording import AsyncRecording, Chunks, collect, replay
from warmside._async.revalidations import AsyncRevalidations, Refresh
from warmside._compute import reentry
from warmside._compute.fingerprints import Fingerprint
from warmside._compute.plan import MISSING, ComputeOptions, Plan
from warmside._compute.results.annotations import return_type
from warmside._local.shared_memory import SharedMemory
from warmside.errors import CoolingDown, InvalidArgument
from warmside.results import TIER_NAMES, Result
from warmside.v1 import compute_pb2 as pb
from warmside.v1.entry_pb2 import Entry
from warmside.wire import values
from warmside.wire.durations import seconds_in
from warmside.wire.table import details_of, value_of

log = logging.getLogger("warmside")

_MAX_REJECTIONS = 3


@dataclasses.dataclass
class _Call:
    """One caller's keys, and their results so far."""

    function: BatchFunction
    plan: Plan
    open_stream: Callable[[], Chunks] | None = None
    results: dict[str, Result[Any]] = dataclasses.field(default_factory=dict)
    contender: Contender = dataclasses.field(default_factory=Contender)
    to_retry: list[str] = dataclasses.field(default_factory=list)
    uncached: list[str] = dataclasses.field(default_factory=list)
    cooling: CoolingDown | None = None
    first_version: int = 0
    """The version of an entry that other code has stored under the key, if there is one. See `fingerprints`."""

    async def load(self, verdict: pb.Verdict) -> Result[Any] | None:
        entry = verdict.entry
        if not verdict.HasField("entry") or self._is_of_other_code(entry):
            return None
        try:
            value = self.plan.converter.load(values.decode(entry.value))
        except Exception as error:
            log.info("the value of %r does not fit its type, and is computed again: %r", entry.key, error)
            return None
        return Result(value, TIER_NAMES[entry.source], entry.stale) if await is_valid(value, self.plan) else None

    def reject(self, key: str, entry: Entry) -> None:
        if self.plan.fingerprint and not self.plan.fingerprint.is_second and self._is_of_other_code(entry):
            self.first_version = entry.version
        else:
            self.contender.rejected[key] = entry.version
            self.to_retry.append(key)

    def _is_of_other_code(self, entry: Entry) -> bool:
        return self.plan.fingerprint is not None and not self.plan.fingerprint.accepts(entry.fingerprint)


async def is_valid(value: Any, plan: Plan) -> bool:
    verdict = None
    try:
        verdict = plan.validate is None or plan.validate(value)
        return bool(await io.outcome(verdict))
    except Exception as error:
        if isinstance(error, InvalidArgument) and inspect.iscoroutine(verdict):  # The sync client cannot run it.
            raise
        log.warning("validate raised, so the value is computed again", exc_info=True)
        return False


class AsyncComputations:
    def __init__(self, connection: AsyncConnection, memory: SharedMemory, namespace: str, timeout: float) -> None:
        self._connection = connection
        self._memory = memory
        self._namespace = namespace
        self._timeout = timeout
        self.breaker = AsyncCircuitBreaker(connection, namespace, timeout)
        self._contention = AsyncContention(connection, memory, self.breaker, namespace, timeout)
        self._revalidations = AsyncRevalidations()

    async def close(self) -> None:
        await self._revalidations.finish()
        self.breaker.reset()

    def plan(self, function: Callable[[], Any], ttl: Ttl | None, tags: Iterable[str], options: ComputeOptions) -> Plan:
        return Plan.of(ttl, tags, options, return_type(function))

    def batch_plan(
        self, function: BatchFunction, ttl: Ttl | None, tags: Iterable[str], options: ComputeOptions
    ) -> Plan:
        member_type = (Any, *get_args(return_type(function)))[-1]
        return Plan.of(ttl, tags, options, member_type)

    async def without_cache(self, keys: list[str], function: BatchFunction) -> dict[str, Result[Any]]:
        return {key: Result(value) for key, value in (await call(function, keys)).items()} if keys else {}

    async def hit(self, key: str, plan: Plan, fingerprint: Fingerprint | None = None) -> Result[Any] | None:
        """The result from shared memory, if it is there."""
        if plan.refresh or (value := self.value_in_memory(key, plan, fingerprint)) is MISSING:
            return None
        return Result(value, "memory") if plan.validate is None or await is_valid(value, plan) else None

    def value_in_memory(self, key: str, plan: Plan, fingerprint: Fingerprint | None) -> Any:
        """The value before it is validated, or MISSING."""
        try:
            stored = self._memory.find(key, MISSING, True, fingerprint.digest if fingerprint else b"")
            if stored is MISSING:
                record = self._find_by_rule(key, fingerprint) if fingerprint else self._memory.find_in_new_table(key)
                if not record:
                    return MISSING
                stored = value_of(record)
            return plan.converter.load(stored)
        except Exception:
            return MISSING  # The slow path handles a value that does not fit its type.

    async def resolve(self, keys: list[str], function: BatchFunction, plan: Plan) -> dict[str, Result[Any]]:
        work = _Call(function, plan)
        await self._decide(keys, work)
        work.results |= await self.without_cache(work.uncached, function)
        if work.cooling:
            raise work.cooling
        return work.results

    async def resolve_one(self, key: str, function: Callable[[], Any], plan: Plan) -> Result[Any]:
        async def batch_of_one(keys: list[str]) -> list[Any]:
            return [await io.outcome(function())]

        return await self._decide_one(key, _Call(batch_of_one, plan)) or Result(await io.outcome(function()))

    async def resolve_stream(self, key: str, function: Callable[[], Chunks], plan: Plan) -> Result[Any]:
        """The result's value is an iterator over the chunks."""

        async def whole(keys: list[str]) -> list[Any]:
            return [await collect(function)]

        result = (
            await self.hit(key, plan, plan.fingerprint)
            or await self._decide_one(key, _Call(whole, dataclasses.replace(plan, is_streamed=True), function))
            or Result(function())
        )
        return dataclasses.replace(result, value=replay(result.value)) if result.cached else result

    def _find_by_rule(self, key: str, fingerprint: Fingerprint) -> bytes | None:
        """The record of an entry with no fingerprint, or of the second key."""
        self._memory.refresh()
        first: bytes | None = self._memory.peek(key)
        if not first:
            return None
        entry = details_of(first, key)
        if fingerprint.accepts(entry.fingerprint):
            self._memory.find(key)  # It counts the hit.
            return first
        key, fingerprint = fingerprint.second(key, entry.version)
        second: bytes | None = self._memory.find(key, None, False, fingerprint.digest)
        return second

    async def _decide_one(self, key: str, work: _Call) -> Result[Any] | None:
        """None if the caller must compute without the cache."""
        await self._decide([key], work)
        if work.plan.fingerprint and work.first_version:
            key, fingerprint = work.plan.fingerprint.second(key, work.first_version)
            work.plan = dataclasses.replace(work.plan, fingerprint=fingerprint)
            await self._decide([key], work)
        if work.cooling:
            raise work.cooling
        return work.results.get(key)

    async def _decide(self, keys: list[str], work: _Call) -> None:
        self._revalidations.tidy()
        work.uncached = [key for key in keys if reentry.is_computing((self._namespace, key))]
        work.to_retry = [key for key in keys if key not in work.uncached]
        for _ in range(1 + _MAX_REJECTIONS):
            keys, work.to_retry = work.to_retry, []
            for batch in key_batches(keys):
                await self._contend(batch, work)
            if not work.to_retry:
                return
        work.uncached += work.to_retry

    async def _contend(self, keys: list[str], work: _Call) -> None:
        undecided = dict.fromkeys(keys)
        while undecided and not self.breaker.is_open():
            claim = AsyncClaim(self._connection, work.plan, self._namespace, self._timeout)
            try:
                if not await self._read_verdicts(claim, undecided, work):
                    break
            finally:
                claim.close()
        work.uncached += undecided

    async def _read_verdicts(self, claim: AsyncClaim, undecided: dict[str, None], work: _Call) -> bool:
        """Follow the verdicts until a new claim is needed. Returns False if the caller must go on without the cache."""
        while undecided:
            if not (verdicts := await self._contention.verdicts(claim, [*undecided], work.contender)):
                return False
            for verdict in verdicts:
                del undecided[verdict.key]
            await self._follow(verdicts, claim, work)
            if any(verdict.kind == pb.VERDICT_KIND_COMPUTE for verdict in verdicts):
                break
        return True

    async def _follow(self, verdicts: list[pb.Verdict], claim: AsyncClaim, work: _Call) -> None:
        to_compute: dict[str, Result[Any] | None] = {}
        to_revalidate: list[str] = []
        for verdict in verdicts:
            key, kind, offered = verdict.key, verdict.kind, await work.load(verdict)
            if kind == pb.VERDICT_KIND_REVALIDATE and (not offered or self._revalidations.is_left_to_caller(key)):
                kind = pb.VERDICT_KIND_COMPUTE
            if kind == pb.VERDICT_KIND_COMPUTE:
                to_compute[key] = offered
            elif offered:
                work.results[key] = offered
                if kind == pb.VERDICT_KIND_REVALIDATE:
                    to_revalidate.append(key)
            elif kind == pb.VERDICT_KIND_COOLING_DOWN:
                work.cooling = CoolingDown(key, seconds_in(verdict.retry_after), verdict.reason)
            else:
                work.reject(key, verdict.entry)
        if to_revalidate:
            self._revalidate(to_revalidate, claim, work)
        if to_compute and work.open_stream:
            [(key, fallback)] = to_compute.items()
            computation = reentry.Computation(self._namespace, [key])
            work.results[key] = Result(AsyncRecording(claim, computation, key, work.open_stream(), fallback))
        elif to_compute:
            work.results |= await _compute(to_compute, claim, work.function)

    def _revalidate(self, keys: list[str], claim: AsyncClaim, work: _Call) -> None:
        function, arguments_unchanged = work.function, work.plan.arguments_unchanged

        async def unless_changed(keys: list[str]) -> dict[str, Any]:
            """The caller already has its answer, and may have changed the arguments since."""
            results = await call(function, keys) if arguments_unchanged() else {}
            return results if arguments_unchanged() else {}

        again = _Call(unless_changed, dataclasses.replace(work.plan, stale_while_revalidate=None, stale_if_error=None))
        under_claim = partial(_compute, dict.fromkeys(keys), claim, unless_changed)
        self._revalidations.start(Refresh(keys, claim, under_claim, partial(self._contend, keys, again)))


async def _compute(
    fallbacks: dict[str, Result[Any] | None], claim: AsyncClaim, function: BatchFunction
) -> dict[str, Result[Any]]:
    """Compute the keys of `fallbacks`, which maps each key to a stale result to use if the function fails."""
    keys = list(fallbacks)
    try:
        computed, seconds = await claim.compute(function, keys)
    except Exception as error:
        # Send only the class, because the message may contain data that other callers must not see.
        unchanged = await claim.release(keys, f"it raised {type(error).__name__}")
        usable = {key: old for key, old in fallbacks.items() if old and key in unchanged}
        if len(usable) < len(keys):
            raise
        log.warning("computing %r failed, so its old value is used", keys[0], exc_info=True)
        return usable
    stored, refused = await claim.store(computed, seconds)
    results = {key: Result(value, stored=key in stored) for key, value in computed.items()}
    if refused:
        unchanged = await claim.release(refused, "store_if refused its result")
        results |= {key: old for key in unchanged if (old := fallbacks[key])}
    return results
