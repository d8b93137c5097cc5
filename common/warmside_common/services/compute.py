"""ComputeService, for server and sidecar."""

import asyncio
from collections.abc import AsyncGenerator
from functools import partial
from weakref import WeakValueDictionary

from warmside.errors import InvalidArgument, Overloaded, Unavailable
from warmside.v1 import compute_pb2 as pb
from warmside.wire import limits
from warmside.wire.clock import now
from warmside.wire.durations import seconds_in
from warmside.wire.transport.framing import Message, size_of
from warmside_common.admission import Queue
from warmside_common.metrics.reads import ReadStats
from warmside_common.room import SMALL_BYTES
from warmside_common.rpc.router import call_turn
from warmside_common.services.single_flight import ClaimBackend, FlightContext, SingleFlight
from warmside_common.services.validation import check_claims, distinct_keys
from warmside_common.services.value_backend import LocalCache, ValueBackend
from warmside_common.services.verdicts import Verdict, response
from warmside_common.tasks import Tasks

_KEEPALIVE_SECONDS = 0.5
_RETRY_SECONDS = 0.1
_FIRST_RETRY_WINDOW_SECONDS = 0.5
_WAITER_RETRY_WINDOW_SECONDS = 5.0
"""Waiters wait through a failover or an overload. Otherwise each would repeat the running computation."""
_STARTING_FLIGHTS, _START_SECONDS = 32, 2.0


class ComputeService:
    def __init__(
        self, values: ValueBackend, local: LocalCache | None, claims: ClaimBackend, reads: ReadStats, tasks: Tasks
    ) -> None:
        self._context = FlightContext(values, local, claims, reads)
        self._tasks = tasks
        self._flights: dict[int, SingleFlight] = {}
        self._first_flights: WeakValueDictionary[tuple[str, ...], SingleFlight] = WeakValueDictionary()
        self._starts: WeakValueDictionary[str, Queue] = WeakValueDictionary()

    def note_stored(self, token: int, key: str) -> None:
        """Storing a result ends its claim, which then needs no release."""
        if flight := self._flights.get(token):
            flight.note_stored(key)

    async def Claim(self, request: pb.ClaimRequest) -> AsyncGenerator[Message, None]:
        _check_claim(request)
        flight = SingleFlight(request, self._context)
        self._flights[flight.token] = flight
        step = renewal = room = None
        try:
            while flight.undecided:
                if flight.is_waiting:
                    step = self._tasks.start(_with_retries(flight))
                    while not (await asyncio.wait([step], timeout=_KEEPALIVE_SECONDS))[0]:
                        yield _keepalive(flight)
                verdicts = step.result() if step else await self._in_turn(request, flight)
                if flight.holds_claims and flight.undecided and not renewal:
                    renewal = self._tasks.start(flight.keep_claims())
                message = response(flight.token, flight.take_new_failures(), verdicts)
                if (size := size_of(message)) > SMALL_BYTES and (turn := call_turn()) and not turn.reserve_now(size):
                    room = self._tasks.start(turn.reserve(size))
                    while not (await asyncio.wait([room], timeout=_KEEPALIVE_SECONDS))[0]:
                        yield _keepalive(flight)
                    room.result()
                yield message
            if flight.holds_claims:
                await (renewal or flight.keep_claims())
        finally:
            del self._flights[flight.token]
            for task in filter(None, (renewal, step, room)):
                task.cancel()
            if flight.needs_release:
                self._tasks.start(flight.release())

    async def Release(self, request: pb.ReleaseRequest) -> pb.ReleaseResponse:
        check_claims(request)
        limits.check_range(seconds_in(request.cooldown), "a cooldown", limits.MAX_CLAIM_SECONDS)
        limits.check_key(request.reason, "reason", allow_empty=True)
        return await self._context.claims.release(request)

    async def _in_turn(self, request: pb.ClaimRequest, flight: SingleFlight) -> list[Verdict]:
        """Few flights of a namespace start at a time. Otherwise they would crowd out the writes that end them.

        A caller of keys that already have a flight adds no computation, so it needs no turn.
        """
        if self._first_flights.setdefault((request.namespace, *request.keys), flight) is not flight:
            return await _with_retries(flight)
        starts = self._starts.get(request.namespace) or self._starts.setdefault(
            request.namespace,
            Queue(_STARTING_FLIGHTS, partial(Overloaded, "too many computations are waiting to start")),
        )
        try:
            await starts.acquire(_START_SECONDS)
        except TimeoutError:  # The others are waiting for an outage to end, which takes no work.
            return await _with_retries(flight)
        has_finished = True
        try:
            return await _with_retries(flight)
        except Unavailable:
            has_finished = False
            raise
        finally:
            starts.release(has_finished=has_finished)


def _keepalive(flight: SingleFlight) -> Message:
    return response(flight.token, flight.take_new_failures())


def _check_claim(request: pb.ClaimRequest) -> None:
    request.namespace = limits.check_namespace(request.namespace)
    request.keys[:] = distinct_keys(request.keys)
    request.tags[:] = limits.check_tags(request.tags)
    if any(version >= limits.ANY_VERSION for version in request.rejected_versions.values()):
        raise InvalidArgument("a rejected version is one that a read has returned")
    limits.check_range(request.followers, "followers", limits.MAX_FOLLOWERS)
    limits.check_range(seconds_in(request.timeout), "a computation's timeout", limits.MAX_CLAIM_SECONDS)
    for name in ("stale_while_revalidate", "stale_if_error"):
        limits.check_range(seconds_in(getattr(request, name)), name, limits.MAX_TTL_SECONDS)


async def _with_retries(flight: SingleFlight) -> list[Verdict]:
    last_failure = deadline = 0.0
    while True:
        try:
            return await flight.next_verdicts()
        except (Unavailable, Overloaded) as error:
            if isinstance(error, Overloaded) and not flight.is_waiting:
                raise
            if now() > last_failure + _WAITER_RETRY_WINDOW_SECONDS:  # This is a new outage.
                deadline = now() + (_WAITER_RETRY_WINDOW_SECONDS if flight.is_waiting else _FIRST_RETRY_WINDOW_SECONDS)
            last_failure = now()
            if last_failure >= deadline:
                raise
        await asyncio.sleep(_RETRY_SECONDS)
