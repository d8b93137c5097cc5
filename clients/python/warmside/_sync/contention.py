# Generated from _async/contention.py by `make generate`. Do not edit.
"""Gets one caller its verdicts: from a Claim stream of its own, or from the leader of its crowd."""

import logging
import math

from warmside import _blocking_io as io
from warmside._sync.circuit_breaker import CircuitBreaker
from warmside._sync.claim import Claim
from warmside._sync.connection import Connection
from warmside._sync.crowds import Crowds, Place
from warmside._sync.retries import pauses
from warmside._compute.plan import Plan
from warmside._local.shared_memory import SharedMemory
from warmside.errors import Error, InvalidArgument, Overloaded, Unavailable
from warmside.v1 import compute_pb2 as pb
from warmside.wire import values
from warmside.wire.clock import now
from warmside.wire.durations import seconds_in
from warmside.wire.limits import MAX_FOLLOWERS
from warmside.wire.table import details_of, payload_of

log = logging.getLogger("warmside")

_WARNING_SECONDS = 10
_LEADER_GRACE_SECONDS = 3


class Contender:
    """What one call carries from one claim to the next."""

    def __init__(self) -> None:
        self.rejected: dict[str, int] = {}
        """The versions of the values that do not fit their type, or fail `validate`."""
        self.earlier_failures: dict[str, int] = {}
        self.waited = 0.0


class Contention:
    def __init__(
        self,
        connection: Connection,
        memory: SharedMemory,
        breaker: CircuitBreaker,
        namespace: str,
        timeout: float,
    ) -> None:
        self._has_sidecar = connection.address.run_dir is not None
        self._memory = memory
        self._breaker = breaker
        self._namespace = namespace
        self._timeout = timeout
        self._crowds = Crowds(max_silence=timeout + _LEADER_GRACE_SECONDS)
        self._warned_at = -math.inf

    def verdicts(self, claim: Claim, keys: list[str], contender: Contender) -> list[pb.Verdict]:
        """The next verdicts for the undecided `keys`. With none, the caller must go on without the cache."""
        plan = claim.plan
        try:
            # A refresh must not take a result from before its call, and a caller with no time left does not wait.
            if len(keys) > 1 or claim.is_open or plan.refresh or contender.waited >= plan.max_wait:
                return self._ask(claim, keys, contender, None)
            return self._ask_in_crowd(claim, keys[0], contender)
        except InvalidArgument:
            raise
        except Unavailable as error:
            self._breaker.trip(error)
        except Error as error:
            self._warn_of_refusal(keys[0], error)
        return []

    def _ask_in_crowd(self, claim: Claim, key: str, contender: Contender) -> list[pb.Verdict]:
        question = _question(key, claim.plan, contender.rejected.get(key))
        place = self._crowds.join(question, contender.earlier_failures.get(key))
        try:
            if place.leads:
                # In a burst, the other tasks join first. Their work would otherwise count against the deadline.
                io.let_others_run()
            else:
                began = now()
                is_in_time = place.follow(claim.plan.max_wait - contender.waited)
                contender.waited += now() - began
                if not is_in_time:
                    return _after_max_wait(key)
            if place.earlier_failures is not None:
                contender.earlier_failures[key] = place.earlier_failures
            if place.leads:
                return self._lead(claim, key, contender, place)
            return [place.verdict] if place.verdict else []
        finally:
            place.leave()

    def _lead(self, claim: Claim, key: str, contender: Contender, place: Place) -> list[pb.Verdict]:
        if self._breaker.is_open():
            place.begin_question()
            place.share(None)
            return []
        try:
            verdicts = self._ask_through_overload(claim, key, contender, place)
        except Error as error:
            if not isinstance(error, InvalidArgument):
                place.share(None)
            raise
        for verdict in verdicts:
            if verdict.kind == pb.VERDICT_KIND_REVALIDATE:
                place.share(pb.Verdict(key=key, kind=pb.VERDICT_KIND_HIT, entry=verdict.entry))
            elif verdict.kind != pb.VERDICT_KIND_COMPUTE or verdict.ends_waiting:
                place.share(verdict)
        return verdicts

    def _ask_through_overload(
        self, claim: Claim, key: str, contender: Contender, place: Place
    ) -> list[pb.Verdict]:
        """A lone caller computes at once. A leader tries again, so that one refusal does not start a stampede."""
        waits = pauses(now() + self._timeout)
        while True:
            try:
                return self._ask(claim, [key], contender, place)
            except Overloaded:
                if not place.has_followers or (pause := next(waits, None)) is None:
                    raise
            claim.hang_up()
            io.sleep(pause)

    def _ask(
        self, claim: Claim, keys: list[str], contender: Contender, place: Place | None
    ) -> list[pb.Verdict]:
        reads_table = self._has_sidecar and len(keys) == 1
        while True:
            if not claim.is_open:
                claim.open(self._request(claim.plan, keys, contender, place, reads_table))
            asked = now()
            response = claim.receive()
            contender.waited += now() - asked
            for key, count in response.failures.items():
                contender.earlier_failures[key] = min(count, contender.earlier_failures.get(key, count))
            if place:
                place.note_response(response, keys[0])
            if not (verdicts := list(response.verdicts)):
                if contender.waited >= claim.plan.max_wait:  # An empty answer comes twice a second.
                    return _after_max_wait(keys[0])
            elif not verdicts[0].in_table or self._fill_from_table(verdicts[0]):
                if reason := next((verdict.reason for verdict in verdicts if verdict.unclaimed), ""):
                    self._warn_of_refusal(keys[0], reason)
                return verdicts
            else:
                claim.hang_up()
                reads_table = False

    def _request(
        self, plan: Plan, keys: list[str], contender: Contender, place: Place | None, reads_table: bool
    ) -> pb.ClaimRequest:
        request = plan.claim(self._namespace, keys)
        request.reads_table = reads_table
        request.followers = min(place.begin_question(), MAX_FOLLOWERS) if place else 0
        if contender.rejected:
            request.rejected_versions.update(_only(contender.rejected, keys))
        if contender.earlier_failures:
            request.earlier_failures.update(_only(contender.earlier_failures, keys))
        return request

    def _fill_from_table(self, verdict: pb.Verdict) -> bool:
        self._memory.refresh()
        if record := self._memory.peek(verdict.key):  # The sidecar has counted the hit.
            verdict.entry.CopyFrom(details_of(record, verdict.key))
            values.fill(verdict.entry.value, *payload_of(record))
        return bool(record)

    def _warn_of_refusal(self, key: str, reason: object) -> None:
        if now() >= self._warned_at + _WARNING_SECONDS:
            self._warned_at = now()
            log.warning("%r is computed without the cache, and other keys may be too: %s", key, reason)


def _question(key: str, plan: Plan, rejected: int | None) -> tuple[object, ...]:
    """All that decides whether one caller's verdict is right for another."""
    windows = [window and seconds_in(window) for window in (plan.stale_while_revalidate, plan.stale_if_error)]
    return key, rejected, plan.fingerprint, *windows


def _only(by_key: dict[str, int], keys: list[str]) -> dict[str, int]:
    return {key: by_key[key] for key in keys if key in by_key}


def _after_max_wait(key: str) -> list[pb.Verdict]:
    log.warning("%r is computed without the cache, after waiting for max_wait", key)
    return []
