"""Gives calls to the origin their deadlines, and keeps a fault of one path away from the others.

When a call stalls or fails, a probe of the root decides whose fault it is.

* If the probe gets no answer either, the origin is asleep or down. Calls wait until their deadline, and failures count
  towards the circuit breaker.
* If the probe is answered, only that path is affected. Its call gives its permit back, later calls for the path wait
  behind it, and a failure is a PathUnavailable, which the breaker does not count.
"""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from contextlib import ExitStack, suppress
from datetime import datetime, timezone
from typing import TypeVar

from warmside.envelopes import format_time
from warmside.errors import Error, InvalidArgument, PathUnavailable, Unavailable
from warmside.v1.files_pb2 import OriginHealth
from warmside.wire.clock import now
from warmside_common.metrics.reads import Timings
from warmside_common.tasks import Tasks
from warmside_server.origin.adapter import ANSWERS, MAX_STALLED_CALLS
from warmside_server.origin.circuit_breaker import CircuitBreaker

log = logging.getLogger(__name__)
T = TypeVar("T")

_STALL_SECONDS = 0.5
_VERDICT_SECONDS = 2.0
_START_SECONDS = 5.0

Outcome = asyncio.Future[PathUnavailable | None]


class Lane:
    """Calls of one kind, which share their permits and their timeout."""

    def __init__(self, permits: int, timeout: float) -> None:
        self.permits = asyncio.Semaphore(permits)
        self.timeout = timeout
        self.stalled: dict[str, Outcome] = {}

    async def enter(self, path: str) -> None:
        while True:
            if (outcome := self.stalled.get(path)) and (failure := await asyncio.shield(outcome)):
                raise PathUnavailable(str(failure))
            await self.permits.acquire()
            if path not in self.stalled:
                return
            self.permits.release()


class Bulkhead:
    def __init__(self, probe: Callable[[], Awaitable[None]], timeout: float, emit: Callable[..., object]) -> None:
        self._probe = probe
        self._timeout = timeout
        self._emit = emit
        self._breaker = CircuitBreaker(now)
        self._tasks = Tasks()
        self._probing: asyncio.Task[bool] | None = None
        self._probe_started = 0.0
        self._stalled_calls = 0
        self.calls = Timings()
        self.errors = 0
        self.is_closed = False
        """Calls that are being cancelled may still try to clean up."""

    async def start(self) -> None:
        """Wrong settings stop the start. An outage does not, and neither does an origin that is asleep."""
        started = now()
        try:
            async with asyncio.timeout(min(self._timeout, _START_SECONDS)):
                with suppress(*ANSWERS):
                    await self._probe()
        except TimeoutError:
            self._shared_probe()
        except InvalidArgument:
            raise
        except Error as error:
            self._failed(str(error))
        else:
            self._succeeded(now() - started)

    async def aclose(self) -> None:
        self.is_closed = True
        await self._tasks.cancel()

    @property
    def is_asleep(self) -> bool:
        """Whether a probe has been waiting for a while."""
        return bool(self._probing and not self._probing.done() and now() >= self._probe_started + _STALL_SECONDS)

    def health(self) -> OriginHealth:
        health = OriginHealth(state=self._breaker.state, last_error=self._breaker.last_error)
        if self._breaker.last_success is not None:
            health.last_success_time.FromDatetime(_wall_time(self._breaker.last_success))
        return health

    def probe_if_due(self) -> None:
        if now() >= self._breaker.next_probe and not self.is_closed:
            self._shared_probe()

    async def call(self, lane: Lane, path: str, work: Callable[[], Awaitable[T]], extra_seconds: float = 0) -> T:
        """Waiting for a permit does not count towards the deadline."""
        self._check_open()
        await lane.enter(path)
        loop = asyncio.get_running_loop()
        outcome: Outcome = loop.create_future()
        with ExitStack() as held:
            held.callback(lane.permits.release)
            self._check_open()
            watchdog = loop.call_later(
                _STALL_SECONDS, lambda: self._tasks.start(self._isolate(lane, path, held, outcome))
            )
            failure = None
            try:
                return await self._timed(path, work, lane.timeout + extra_seconds)
            except PathUnavailable as error:
                self.errors, failure = self.errors + 1, error
                raise
            finally:
                watchdog.cancel()
                outcome.set_result(failure)

    async def _isolate(self, lane: Lane, path: str, held: ExitStack, outcome: Outcome) -> None:
        """Exchange a stalled call's permit for a place among the stalled calls."""
        if self.is_closed or not await asyncio.shield(self._shared_probe()) or outcome.done():
            return
        if self._stalled_calls < MAX_STALLED_CALLS:
            held.close()
            self._stalled_calls += 1
            held.callback(self._end_stall)
        if lane.stalled.setdefault(path, outcome) is outcome:
            held.callback(lane.stalled.pop, path)

    def _end_stall(self) -> None:
        self._stalled_calls -= 1

    def _check_open(self) -> None:
        if self.is_closed:
            raise Unavailable("the server is stopping")
        if self._breaker.is_open:
            raise Unavailable(self._breaker.last_error)

    async def _timed(self, path: str, work: Callable[[], Awaitable[T]], seconds: float) -> T:
        started = now()
        try:
            async with asyncio.timeout(seconds):
                result = await work()
        except ANSWERS:
            self._succeeded(now() - started)
            raise
        except TimeoutError:
            if await self._root_answers():
                raise PathUnavailable(
                    f"{path!r} did not answer within {seconds:g} s, but the origin does: another program may hold it"
                ) from None
            raise self._timed_out(seconds) from None
        except Error as error:
            if await self._root_answers():
                raise PathUnavailable(f"{path!r} failed, but the origin answers: {error}") from None
            raise self._failed(str(error)) from None
        self._succeeded(now() - started)
        return result

    async def _root_answers(self) -> bool:
        if self.is_closed or self.is_asleep:
            return False
        done, _ = await asyncio.wait([self._shared_probe()], timeout=_VERDICT_SECONDS)
        return any(not probe.cancelled() and probe.result() for probe in done)

    def _shared_probe(self) -> asyncio.Task[bool]:
        if self._probing is None or self._probing.done():
            self._probing, self._probe_started = self._tasks.start(self._run_probe()), now()
        return self._probing

    async def _run_probe(self) -> bool:
        try:
            async with asyncio.timeout(self._timeout):
                with suppress(*ANSWERS):
                    await self._probe()
        except TimeoutError:
            self._timed_out(self._timeout)
        except Error as error:
            self._failed(str(error))
        else:
            self._succeeded(now() - self._probe_started)
            return True
        return False

    def _succeeded(self, seconds: float) -> None:
        if self._breaker.is_open:
            log.info("the origin is back")
            last_success = self._breaker.last_success
            self._emit("nas_recovered", down_seconds=last_success and round(now() - last_success, 1))
        self._breaker.succeeded(seconds)
        self.calls.observe(seconds)

    def _timed_out(self, seconds: float) -> Unavailable:
        return self._failed(f"the origin did not answer within {seconds:g} s", timed_out=True)

    def _failed(self, error: str, *, timed_out: bool = False) -> Unavailable:
        breaker, was_open = self._breaker, self._breaker.is_open
        self.errors += 1
        breaker.failed(error, timed_out=timed_out)
        if breaker.is_open and not was_open:
            log.warning("%s", error)
            last_success = None if breaker.last_success is None else format_time(_wall_time(breaker.last_success))
            next_retry = format_time(_wall_time(breaker.next_probe))
            self._emit("nas_unavailable", error=error, last_success=last_success, next_retry=next_retry)
        return Unavailable(error)


def _wall_time(time_on_our_clock: float) -> datetime:
    return datetime.fromtimestamp(time.time() + time_on_our_clock - now(), timezone.utc)
