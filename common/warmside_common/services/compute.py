"""ComputeService, as both server and sidecar offer it."""

import asyncio
from collections.abc import AsyncGenerator

from warmside.errors import InvalidArgument, Unavailable
from warmside.v1 import compute_pb2 as pb
from warmside.v1.link_pb2 import ContendRequest, RenewClaimsRequest
from warmside.wire import limits
from warmside.wire.clock import now
from warmside.wire.durations import seconds_in
from warmside_common.bounds import Bound
from warmside_common.metrics.tally import ReadTally
from warmside_common.services.contest import ClaimBackend, Contest
from warmside_common.services.values import ValueBackend, distinct_keys
from warmside_common.tasks import Tasks

_SIGN_OF_LIFE_SECONDS = 0.5
_RETRY_SECONDS = 0.1
_FIRST_PATIENCE_SECONDS = 0.5
_WAITING_PATIENCE_SECONDS = 5.0
"""Waiters sit out a failover. Otherwise each of them would start the computation that is running already."""


def check_claims(request: ContendRequest | RenewClaimsRequest | pb.ReleaseRequest) -> None:
    request.namespace = limits.check_namespace(request.namespace)
    request.keys[:] = distinct_keys(request.keys)
    if not request.keys or not 0 < request.token < limits.ANY_VERSION:
        raise InvalidArgument("name at least one key, and the token that Claim gave")


class ComputeService:
    def __init__(self, values: ValueBackend, claims: ClaimBackend, reads: ReadTally, tasks: Tasks) -> None:
        self._values = values
        self._claims = claims
        self._reads = reads
        self._tasks = tasks
        self._bound = Bound(10_000, "callers who compute or wait")
        self._contests: dict[int, Contest] = {}

    def note_stored(self, token: int, key: str) -> None:
        """Storing a result ends its claim, which then needs no release."""
        if contest := self._contests.get(token):
            contest.note_stored(key)

    async def Claim(self, request: pb.ClaimRequest) -> AsyncGenerator[pb.ClaimResponse, None]:
        _check_claim(request)
        with self._bound:
            contest = Contest(request, self._values, self._claims, self._reads)
            self._contests[contest.token] = contest
            step = upkeep = None
            try:
                while contest.undecided:
                    if contest.is_waiting:
                        step = self._tasks.start(_patiently(contest))
                        while not (await asyncio.wait([step], timeout=_SIGN_OF_LIFE_SECONDS))[0]:
                            yield pb.ClaimResponse(token=contest.token)
                    verdicts = step.result() if step else await _patiently(contest)
                    if contest.holds_claims and contest.undecided and not upkeep:
                        upkeep = self._tasks.start(contest.keep_claims())
                    yield pb.ClaimResponse(token=contest.token, verdicts=verdicts)
                if contest.holds_claims:
                    await (upkeep or contest.keep_claims())
            finally:
                del self._contests[contest.token]
                for task in filter(None, (upkeep, step)):
                    task.cancel()
                if contest.needs_release:
                    self._tasks.start(contest.release())

    async def Release(self, request: pb.ReleaseRequest) -> pb.ReleaseResponse:
        check_claims(request)
        limits.check_range(seconds_in(request.cooldown), "a cooldown", limits.MAX_CLAIM_SECONDS)
        limits.check_key(request.reason, "reason", allow_empty=True)
        return await self._claims.release(request)


def _check_claim(request: pb.ClaimRequest) -> None:
    request.namespace = limits.check_namespace(request.namespace)
    request.keys[:] = distinct_keys(request.keys)
    request.tags[:] = limits.check_tags(request.tags)
    limits.check_range(seconds_in(request.timeout), "a computation's timeout", limits.MAX_CLAIM_SECONDS)
    for name in ("stale_while_revalidate", "stale_if_error"):
        limits.check_range(seconds_in(getattr(request, name)), name, limits.MAX_TTL_SECONDS)


async def _patiently(contest: Contest) -> list[pb.Verdict]:
    last_failure = deadline = 0.0
    while True:
        try:
            return await contest.next_verdicts()
        except Unavailable:
            if now() > last_failure + _WAITING_PATIENCE_SECONDS:  # This is a new outage.
                deadline = now() + (_WAITING_PATIENCE_SECONDS if contest.is_waiting else _FIRST_PATIENCE_SECONDS)
            last_failure = now()
            if last_failure >= deadline:
                raise
        await asyncio.sleep(_RETRY_SECONDS)
