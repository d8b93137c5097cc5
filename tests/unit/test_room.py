import asyncio
import math

import pytest

from warmside.errors import Overloaded, Unavailable
from warmside.wire.clock import now
from warmside.wire.limits import MIB
from warmside_common.room import SMALL_BYTES, Room, Turn, room_for


def new_room(**options):
    return Room("values", 4 * MIB, 10 * MIB, **options)


async def queued(work):
    task = asyncio.ensure_future(work)
    await asyncio.sleep(0)
    return task


async def test_turns_come_in_order_and_a_message_larger_than_its_lane_goes_alone():
    room = new_room()
    first = room.take_now(4 * MIB)
    huge, later = await queued(room.take(15 * MIB, math.inf)), await queued(room.take(4 * MIB, math.inf))
    assert (room.waiting, first.is_wanted, room.take_now(3 * MIB)) == (2, True, None)
    first.release()
    share = await huge
    assert not later.done()
    share.release()
    assert (await later).size == 4 * MIB


async def test_a_medium_message_does_not_wait_behind_large_ones():
    room = new_room()
    room.charge(15 * MIB)
    large = await queued(room.take(4 * MIB, math.inf))
    assert not room.take_now(MIB).is_wanted
    large.cancel()


async def test_a_wait_is_refused_before_its_deadline_and_beyond_the_count():
    room = new_room(max_waiting=1)
    room.charge(15 * MIB)
    waiting = await queued(room.take(4 * MIB, now() + 0.05))
    with pytest.raises(Overloaded, match="limit of 1 large values"):
        await room.take(4 * MIB, math.inf)
    with pytest.raises(Overloaded, match="before this one"):
        await waiting
    assert not room.waiting


async def test_a_waiter_that_is_cancelled_as_its_turn_comes_passes_it_on():
    room = new_room()
    first = room.charge(15 * MIB)
    cancelled, last = [await queued(room.take(15 * MIB, math.inf)) for _ in range(2)]
    first.release()
    cancelled.cancel()
    assert (await last).holders == 1


async def test_a_retained_share_is_free_after_its_last_release():
    room = new_room()
    share = room.charge(15 * MIB)
    share.retain()
    share.release()
    assert room.take_now(4 * MIB) is None
    share.release()
    share.retain()
    share.release()
    assert [bool(room.take_now(4 * MIB)) for _ in range(3)] == [True, True, False]


async def test_a_call_that_has_ended_keeps_no_room_even_for_a_part_that_still_waited():
    room = new_room()
    call = Turn(room, math.inf)
    await call.reserve(SMALL_BYTES)
    assert not call.is_holding
    await call.part(math.inf).reserve(15 * MIB)
    late = await queued(call.part(math.inf).reserve(15 * MIB))
    assert (call.is_in_the_way, call.waits) == (True, 1)
    call.close()
    with pytest.raises(Unavailable):
        await late
    assert room.take_now(15 * MIB)


def test_room_is_asked_for_one_value_at_least_and_for_a_page_at_most():
    assert 15 * MIB < room_for([15 * MIB, MIB]) < 16 * MIB
    assert 6 * MIB < room_for([3 * MIB] * 10) < 7 * MIB
