"""The rule by which each stage takes on work, or refuses it with Overloaded before anything is done.

* A stage has one `Bound`, on the count and the bytes of its work in flight. Work beyond it is refused at once.
* Work that needs a worker, such as a connection, waits in a `Queue` for at most half of its time. So all work that
  begins has time to finish, and a stage that is offered too much still does as much as it can.
* Heartbeats and acknowledgements pass through neither. The `Throttle` keeps admitted work from filling the event loop
  in front of them.
"""

import asyncio
import math
from collections import OrderedDict, deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from warmside.errors import Overloaded
from warmside.wire.clock import now
from warmside.wire.limits import MAX_BYTES_IN_FLIGHT, MIB

_BACKLOG_SECONDS = 0.75
_STUCK_SECONDS = 2.0
_CREDIT = 512
"""One unit is about the work of a hit."""


class Bound:
    """`with bound:` counts the block as one piece of work."""

    def __init__(self, maximum: int, what: str, refusal: type[Overloaded] = Overloaded) -> None:
        self._refusal = refusal
        self._maximum = maximum
        self._what = what
        self._bytes = self.taken = 0

    def check(self, size: int = 0) -> None:
        if self.taken >= self._maximum:
            raise self._refusal(f"the limit of {self._maximum:,} {self._what} at a time is reached")
        if self._bytes + size > MAX_BYTES_IN_FLIGHT:
            raise self._refusal(f"the limit of {MAX_BYTES_IN_FLIGHT // MIB} MiB of {self._what} at a time is reached")

    def take(self, size: int = 0) -> None:
        self.check(size)
        self.taken += 1
        self._bytes += size

    def give_back(self, size: int = 0) -> None:
        self.taken -= 1
        self._bytes -= size

    __enter__ = take

    def __exit__(self, *exception: object) -> None:
        self.taken -= 1

    @contextmanager
    def holding(self, size: int) -> Iterator[None]:
        self.take(size)
        try:
            yield
        finally:
            self.give_back(size)


class Queue:
    """Work waits in order for one of a few workers. While the first has waited for 0.75 s, more is refused at once.

    A stage that finishes nothing, or whose work has just failed, is stuck and not busy. There, a wait ends in
    TimeoutError, so that callers see an outage and try again.
    """

    def __init__(self, workers: int, refusal: Callable[[], Overloaded]) -> None:
        self._free = workers
        self._refusal = refusal
        self._waiting: OrderedDict[asyncio.Future[None], float] = OrderedDict()
        self._finished_at = self._failed_at = -math.inf

    async def acquire(self, seconds: float) -> None:
        """Take a worker for work that must end within `seconds`."""
        if self._free:
            self._free -= 1
            return
        arrived = now()
        first_arrived = next(iter(self._waiting.values()), arrived)
        if arrived - first_arrived > _BACKLOG_SECONDS and self._is_busy_since(first_arrived):
            raise self._refusal()
        self._waiting[turn := asyncio.Future[None]()] = arrived
        try:
            async with asyncio.timeout(seconds / 2):
                await turn
        except BaseException as error:
            self._waiting.pop(turn, None)
            if turn.done() and not turn.cancelled():  # Its turn came at the same moment.
                self._pass_on()
            if isinstance(error, TimeoutError) and self._is_busy_since(arrived):
                raise self._refusal() from None
            raise

    def release(self, *, has_finished: bool = False) -> None:
        if has_finished:
            self._finished_at = now()
        else:
            self._failed_at = now()
        self._pass_on()

    def _is_busy_since(self, time: float) -> bool:
        return self._finished_at > time and self._failed_at < now() - _STUCK_SECONDS

    def _pass_on(self) -> None:
        while self._waiting:
            if not (turn := self._waiting.popitem(last=False)[0]).done():
                turn.set_result(None)
                return
        self._free += 1


class Throttle:
    """Work lowers `credit`. When none is left, work waits in order for a later loop iteration."""

    def __init__(self) -> None:
        self.credit = _CREDIT
        self._waiting: deque[Callable[[], object]] = deque()

    def defer(self, work: Callable[[], object]) -> None:
        if not self._waiting:
            asyncio.get_running_loop().call_soon(self._next_turn)
        self._waiting.append(work)

    async def turn(self, cost: int = 0) -> None:
        """Wait for a later loop iteration that has credit left, and take `cost` from it."""
        ready = asyncio.Event()

        def begin() -> None:
            self.credit -= cost
            ready.set()

        self.defer(begin)
        await ready.wait()

    def _next_turn(self) -> None:
        self.credit = _CREDIT
        waiting, self._waiting = self._waiting, deque()
        while waiting and self.credit > 0:
            self.credit -= 1
            waiting.popleft()()
        if waiting:
            if not self._waiting:
                asyncio.get_running_loop().call_soon(self._next_turn)
            waiting += self._waiting
            self._waiting = waiting
