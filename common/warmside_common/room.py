"""The memory in which large messages take turns, so that a crowd of them costs no more than a few.

* A message of up to `SMALL_BYTES` needs no room, and never waits.
* A room has one lane for messages of up to 2 MiB, and one for larger ones. Each lane is served in order. A message that
  is larger than its lane goes alone.
* Work waits for half of its time, or until 3 s are left if that is later, and is then refused with Overloaded. So a
  message that gets its turn has time for its transfer and for a store's cutoff.
"""

from __future__ import annotations

import asyncio
import math
from collections import OrderedDict
from collections.abc import Iterable

from warmside.errors import Overloaded, Unavailable
from warmside.wire.clock import now
from warmside.wire.limits import MAX_LINK_BYTES, MIB

SMALL_BYTES = MAX_LINK_BYTES
_MEDIUM_BYTES = 2 * MIB
_AMPLE_SECONDS, _MAX_WAIT_SECONDS = 3, 60
_PAGE_BYTES = 8 * MIB


class Share:
    """The room that one message has taken."""

    __slots__ = ("_lane", "holders", "size")

    def __init__(self, lane: _Lane, size: int) -> None:
        self._lane = lane
        self.size = size
        self.holders = 1
        lane.taken += size

    @property
    def is_wanted(self) -> bool:
        return bool(self.holders and self._lane.waiting)

    def retain(self) -> None:
        """Ask for one more `release`, unless the room is already free."""
        self.holders += bool(self.holders)

    def release(self) -> None:
        if self.holders:
            self.holders -= 1
            if not self.holders:
                self._lane.taken -= self.size
                self._lane.admit()


class _Lane:
    def __init__(self, size: int) -> None:
        self._size = size
        self.taken = 0
        self.waiting: OrderedDict[asyncio.Future[Share], int] = OrderedDict()

    def fits(self, size: int) -> bool:
        return not self.taken or self.taken + size <= self._size

    def admit(self) -> None:
        while self.waiting and self.fits(next(iter(self.waiting.values()))):
            granted, size = self.waiting.popitem(last=False)
            if not granted.done():
                granted.set_result(Share(self, size))


class Room:
    def __init__(self, what: str, medium: int, large: int, max_waiting: float = math.inf) -> None:
        self._what = what
        self._medium, self._large = _Lane(medium), _Lane(large)
        self._max_waiting = max_waiting

    @property
    def waiting(self) -> int:
        return len(self._medium.waiting) + len(self._large.waiting)

    def charge(self, size: int) -> Share:
        """Count a message that is already in memory, whether or not it fits."""
        return Share(self._lane_for(size), size)

    def take_now(self, size: int) -> Share | None:
        lane = self._lane_for(size)
        return Share(lane, size) if not lane.waiting and lane.fits(size) else None

    async def take(self, size: int, deadline: float) -> Share:
        if share := self.take_now(size):
            return share
        if self.waiting >= self._max_waiting:
            raise Overloaded(f"the limit of {self._max_waiting:,} large {self._what} that wait for memory is reached")
        lane = self._lane_for(size)
        lane.waiting[granted := asyncio.Future[Share]()] = size
        left = deadline - now()
        try:
            async with asyncio.timeout(min(max(left / 2, left - _AMPLE_SECONDS), _MAX_WAIT_SECONDS)):
                return await granted
        except BaseException as error:
            lane.waiting.pop(granted, None)
            if granted.done() and not granted.cancelled():  # Its turn came at the same moment.
                granted.result().release()
            lane.admit()
            if isinstance(error, TimeoutError):
                raise Overloaded(f"too many large {self._what} wait for memory before this one") from None
            raise

    def _lane_for(self, size: int) -> _Lane:
        return self._medium if size <= _MEDIUM_BYTES else self._large


class Turn:
    """The room that one call has for its responses. Its listener gives that back when they are sent."""

    __slots__ = ("_call", "_held", "_room", "deadline", "is_over", "reads_table", "request", "response", "waits")

    def __init__(self, room: Room, deadline: float, call: Turn | None = None) -> None:
        self._room = room
        self._call = call
        self._held: tuple[Share, ...] = ()
        self.deadline = deadline
        self.is_over = False
        self.reads_table = False
        """Whether the caller can take a large value from the shared table, which needs no room."""
        self.waits = 0
        self.response: Share | None = None
        """For the response that is being made."""
        self.request: Share | None = None
        """For a stream's current request. A handler that still needs it after reading the next one retains it."""

    @property
    def size(self) -> int:
        """The bytes of values that the response may have."""
        return self.response.size if self.response else SMALL_BYTES

    @property
    def is_holding(self) -> bool:
        return any(share.holders for share in self._held)

    @property
    def is_in_the_way(self) -> bool:
        return any(share.is_wanted for share in self._held)

    def part(self, deadline: float) -> Turn:
        """A turn for one of several answers that share this call's stream. It ends with this one."""
        return Turn(self._room, deadline, self)

    def reserve_now(self, size: int) -> bool:
        if size > self.size and (share := self._room.take_now(size)):
            self._replace(share)
        return size <= self.size

    async def reserve(self, size: int) -> None:
        if size > self.size:
            self.release()  # Two calls that each wait with some room could wait for each other.
            call = self._call or self
            call.waits += 1
            try:
                self._replace(await self._room.take(size, self.deadline))
            finally:
                call.waits -= 1
            if call.is_over:
                raise Unavailable("the caller has gone")

    def charge(self, size: int) -> None:
        """Count a response that is already made."""
        if size > self.size:
            self._replace(self._room.charge(size))

    def hold(self, share: Share) -> Share:
        """Release the share at the end of the call, at the latest."""
        call = self._call or self
        call._held = (*(held for held in call._held if held.holders), share)
        if call.is_over:
            call.release_all()
        return share

    def release(self) -> None:
        share, self.response = self.response, None
        if share:
            share.release()

    def release_all(self) -> None:
        held, self._held = self._held, ()
        for share in held:
            share.release()

    def close(self) -> None:
        self.is_over = True
        if self._held:
            self.release_all()

    def _replace(self, share: Share) -> None:
        self.release()
        self.response = self.hold(share)


def room_for(sizes: Iterable[int]) -> int:
    """The room to ask for: that of the first value, and of the next ones up to a page of 8 MiB.

    It has some to spare, because a value may grow a little before it is read.
    """
    total = 0
    for size in sizes:
        if total and total + size > _PAGE_BYTES:
            break
        total += size
    return total + total // 32
