"""ComputeService, for server and sidecar."""

import asyncio
from collections.abc import AsyncGenerator

from warmside.errors import InvalidArgument, Unavailable
from warmside.v1 import compute_pb2 as pb
from warmside.wire import limits
from warmside.wire.clock import now
from warmside.wire.durations import seconds_in
from warmside_common.metrics.reads import ReadStats
from warmside_common.services.single_flight import ClaimBackend, SingleFlight
from warmside_common.services.validation import check_claims, distinct_keys
from warmside_common.services.value_backend import LocalCache, ValueBackend
from warmside_common.tasks import Tasks

_KEEPALIVE_SECONDS = 0.5
_RETRY_SECONDS = 0.1
_FIRST_RETRY_WINDOW_SECONDS = 0.5
_WAITER_RETRY_WINDOW_SECONDS = 5.0
"""Waiters wait through a failover. Otherwise each would start the computation that is already running."""


class ComputeService:
    def __init__(
        self, values: ValueBackend, local: LocalCache | None, claims: ClaimBackend, reads: ReadStats, tasks: Tasks
    ) -> None:
        self._values = values
        self._local = local
        self._claims = claims
        self._reads = reads
        self._tasks = tasks
        self._flights: dict[int, SingleFlight] = {}

    def note_stored(self, token: int, key: str) -> None:
        """Storing a result ends its claim, which then needs no release."""
        if flight := self._flights.get(token):
            flight.note_stored(key)

    async def Claim(self, request: pb.ClaimRequest) -> AsyncGenerator[pb.ClaimResponse, None]:
        _check_claim(request)
        flight = SingleFlight(request, self._values, self._local, self._claims, self._reads)
        self._flights[flight.token] = flight
        step = renewal = None
        try:
            while flight.undecided:
                if flight.is_waiting:
                    step = self._tasks.start(_with_retries(flight))
                    while not (await asyncio.wait([step], timeout=_KEEPALIVE_SECONDS))[0]:
                        yield pb.ClaimResponse(token=flight.token)
                verdicts = step.result() if step else await _with_retries(flight)
                if flight.holds_claims and flight.undecided and not renewal:
                    renewal = self._tasks.start(flight.keep_claims())
                yield pb.ClaimResponse(token=flight.token, verdicts=verdicts)
            if flight.holds_claims:
                await (renewal or flight.keep_claims())
        finally:
            del self._flights[flight.token]
            for task in filter(None, (renewal, step)):
                task.cancel()
            if flight.needs_release:
                self._tasks.start(flight.release())

    async def Release(self, request: pb.ReleaseRequest) -> pb.ReleaseResponse:
        check_claims(request)
        limits.check_range(seconds_in(request.cooldown), "a cooldown", limits.MAX_CLAIM_SECONDS)
        limits.check_key(request.reason, "reason", allow_empty=True)
        return await self._claims.release(request)


def _check_claim(request: pb.ClaimRequest) -> None:
    request.namespace = limits.check_namespace(request.namespace)
    request.keys[:] = distinct_keys(request.keys)
    request.tags[:] = limits.check_tags(request.tags)
    if any(version >= limits.ANY_VERSION for version in request.rejected_versions.values()):
        raise InvalidArgument("a rejected version is one that a read has returned")
    limits.check_range(seconds_in(request.timeout), "a computation's timeout", limits.MAX_CLAIM_SECONDS)
    for name in ("stale_while_revalidate", "stale_if_error"):
        limits.check_range(seconds_in(getattr(request, name)), name, limits.MAX_TTL_SECONDS)


async def _with_retries(flight: SingleFlight) -> list[pb.Verdict]:
    last_failure = deadline = 0.0
    while True:
        try:
            return await flight.next_verdicts()
        except Unavailable:
            if now() > last_failure + _WAITER_RETRY_WINDOW_SECONDS:  # This is a new outage.
                deadline = now() + (_WAITER_RETRY_WINDOW_SECONDS if flight.is_waiting else _FIRST_RETRY_WINDOW_SECONDS)
            last_failure = now()
            if last_failure >= deadline:
                raise
        await asyncio.sleep(_RETRY_SECONDS)
