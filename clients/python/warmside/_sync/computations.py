# Generated from _async/computations.py by `make generate`. Do not edit.
"""Get-or-compute: a hit if there is one, else one computation for the fleet, else one without the cache."""

import dataclasses
import logging
from collections.abc import Callable, Iterable
from typing import Any, get_args

from warmside import _blocking_io as io
from warmside._arguments import Seconds, key_batches
from warmside._sync.circuit_breaker import CircuitBreaker
from warmside._sync.claim import Claim, BatchFunction, call
from warmside._sync.connection import Connection
from warmside._compute.codecs import return_type
from warmside._compute.plan import ComputeOptions, Plan, computing
from warmside._transport import forks
from warmside._transport.shared_memory import SharedMemory
from warmside.errors import CoolingDown, Error, InvalidArgument, Unavailable
from warmside.results import TIER_NAMES, Result
from warmside.v1 import compute_pb2 as pb
from warmside.wire import values
from warmside.wire.durations import seconds_in
from warmside.wire.table import value_of

log = logging.getLogger("warmside")


@dataclasses.dataclass
class _Call:
    """One caller's keys, and their results so far."""

    function: BatchFunction
    plan: Plan
    results: dict[str, Result[Any]] = dataclasses.field(default_factory=dict)
    unreadable: list[str] = dataclasses.field(default_factory=list)
    uncached: list[str] = dataclasses.field(default_factory=list)
    cooling: CoolingDown | None = None

    def load(self, verdict: pb.Verdict) -> Result[Any] | None:
        entry = verdict.entry
        if not verdict.HasField("entry"):
            return None
        try:
            return Result(self.plan.converter.load(values.decode(entry.value)), TIER_NAMES[entry.source], entry.stale)
        except Exception as error:
            log.info("the value of %r does not fit its type, and is computed again: %r", entry.key, error)
            return None


class Computations:
    def __init__(self, connection: Connection, memory: SharedMemory, namespace: str, timeout: float) -> None:
        self._connection = connection
        self._memory = memory
        self._namespace = namespace
        self._timeout = timeout
        self._breaker = CircuitBreaker(connection, namespace, timeout)
        self.after_fork()
        forks.watch(self)

    def after_fork(self) -> None:
        self._revalidations: set[io.Job] = set()

    def close(self) -> None:
        for job in list(self._revalidations):
            io.finish(job)
        self._breaker.reset()

    def plan(
        self, function: Callable[[], Any], ttl: Seconds | None, tags: Iterable[str], options: ComputeOptions
    ) -> Plan:
        return Plan.of(ttl, tags, options, return_type(function))

    def batch_plan(
        self, function: BatchFunction, ttl: Seconds | None, tags: Iterable[str], options: ComputeOptions
    ) -> Plan:
        member_type = (Any, *get_args(return_type(function)))[-1]
        return Plan.of(ttl, tags, options, member_type)

    def without_cache(self, keys: list[str], function: BatchFunction) -> dict[str, Result[Any]]:
        return {key: Result(value) for key, value in (call(function, keys)).items()} if keys else {}

    def hit(self, key: str, plan: Plan) -> Result[Any] | None:
        """The result from shared memory, if it is there."""
        record = None if plan.refresh else self._memory.find(key) or self._memory.find_in_new_table(key)
        try:
            return Result(plan.converter.load(value_of(record)), "memory") if record else None
        except Exception:
            return None  # The slow path handles a value that does not fit its type.

    def resolve(self, keys: list[str], function: BatchFunction, plan: Plan) -> dict[str, Result[Any]]:
        work = _Call(function, plan)
        # A function that asks for its own key would wait for itself.
        work.uncached = [key for key in keys if (self._namespace, key) in computing.get()]
        for batch in key_batches([key for key in keys if key not in work.uncached]):
            self._contend(batch, work)
        if unreadable := work.unreadable:
            work.unreadable, work.plan = [], dataclasses.replace(plan, refresh=True)
            for batch in key_batches(unreadable):
                self._contend(batch, work)
        work.results |= self.without_cache(work.uncached + work.unreadable, function)
        if work.cooling:
            raise work.cooling
        return work.results

    def _contend(self, keys: list[str], work: _Call) -> None:
        undecided = dict.fromkeys(keys)
        while undecided and not self._breaker.is_open():
            try:
                claim = Claim.open(self._connection, work.plan, self._namespace, [*undecided], self._timeout)
            except Unavailable as error:
                self._breaker.trip(error)
                break
            try:
                while undecided and (verdicts := self._verdicts(claim)) is not None:
                    for verdict in verdicts:
                        del undecided[verdict.key]
                    self._follow(verdicts, claim, work)
                    if any(verdict.kind == pb.VERDICT_KIND_COMPUTE for verdict in verdicts):
                        break
                else:
                    break
            finally:
                claim.close()
        work.uncached += undecided

    def _verdicts(self, claim: Claim) -> list[pb.Verdict] | None:
        """The claim's verdicts, or None if the cache is down."""
        try:
            return claim.verdicts()
        except InvalidArgument:
            raise
        except Error as error:
            self._breaker.trip(error)
            return None

    def _follow(self, verdicts: list[pb.Verdict], claim: Claim, work: _Call) -> None:
        to_compute: dict[str, Result[Any] | None] = {}
        to_revalidate: list[str] = []
        for verdict in verdicts:
            key, kind, offered = verdict.key, verdict.kind, work.load(verdict)
            if kind == pb.VERDICT_KIND_COMPUTE or (kind == pb.VERDICT_KIND_REVALIDATE and not offered):
                to_compute[key] = offered
            elif offered:
                work.results[key] = offered
                if kind == pb.VERDICT_KIND_REVALIDATE:
                    to_revalidate.append(key)
            elif kind == pb.VERDICT_KIND_COOLING_DOWN:
                work.cooling = CoolingDown(key, seconds_in(verdict.retry_after), verdict.reason)
            else:
                work.unreadable.append(key)
        if to_revalidate:
            self._revalidate(to_revalidate, claim, work)
        if to_compute:
            work.results |= _compute(to_compute, claim, work.function)

    def _revalidate(self, keys: list[str], claim: Claim, work: _Call) -> None:
        function, arguments_unchanged = work.function, work.plan.arguments_unchanged

        def unless_changed(keys: list[str]) -> dict[str, Any]:
            """The caller already has its answer, and may have changed the arguments since."""
            results = call(function, keys) if arguments_unchanged() else {}
            return results if arguments_unchanged() else {}

        def revalidate() -> None:
            try:
                _compute(dict.fromkeys(keys), claim, unless_changed)
            except Exception:
                log.warning("refreshing %r in the background failed", keys[0], exc_info=True)
            finally:
                claim.close()

        claim.share()
        self._revalidations.difference_update([job for job in list(self._revalidations) if io.is_done(job)])
        self._revalidations.add(io.start(revalidate))


def _compute(
    fallbacks: dict[str, Result[Any] | None], claim: Claim, function: BatchFunction
) -> dict[str, Result[Any]]:
    """Compute the keys of `fallbacks`, which maps each key to a stale result to use if the function fails."""
    keys = list(fallbacks)
    try:
        computed, seconds = claim.compute(function, keys)
    except Exception as error:
        # Send only the class, because the message may contain data that other callers must not see.
        unchanged = claim.release(keys, f"it raised {type(error).__name__}")
        usable = {key: old for key, old in fallbacks.items() if old and key in unchanged}
        if len(usable) < len(keys):
            raise
        log.warning("computing %r failed, so its old value is used", keys[0], exc_info=True)
        return usable
    stored, refused = claim.store(computed, seconds)
    results = {key: Result(value, stored=key in stored) for key, value in computed.items()}
    if refused:
        unchanged = claim.release(refused, "store_if refused its result")
        results |= {key: old for key in unchanged if (old := fallbacks[key])}
    return results
