"""A stage refuses what it cannot hold or finish, and recovers."""

import asyncio

import pytest

from warmside import Overloaded
from warmside.wire.limits import MAX_BYTES_IN_FLIGHT
from warmside_common import admission
from warmside_common.admission import Bound, Queue


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(admission, "now", lambda: time[0])
    return (time := [0.0])


async def waiting(queue, seconds=1000):
    task = asyncio.create_task(queue.acquire(seconds))
    await asyncio.sleep(0)
    return task


def test_a_bound_refuses_by_count_and_by_bytes_and_recovers():
    bound = Bound(2, "things")
    with bound, bound, pytest.raises(Overloaded, match="2 things"), bound:
        pass
    with bound.holding(MAX_BYTES_IN_FLIGHT), pytest.raises(Overloaded, match="512 MiB of things"), bound.holding(1):
        pass
    with bound.holding(MAX_BYTES_IN_FLIGHT), bound:
        assert bound.taken == 2


async def test_a_backlog_refuses_newcomers_until_it_has_gone(clock):
    queue = Queue(1, Overloaded)
    await queue.acquire(1000)
    first, second = await waiting(queue), await waiting(queue)
    clock[0] = 0.8
    queue.release(has_finished=True)
    await first
    with pytest.raises(Overloaded):
        await queue.acquire(1000)
    queue.release(has_finished=True)
    await second
    third = await waiting(queue)
    queue.release(has_finished=True)
    await third


@pytest.mark.parametrize(
    ("endings", "error"),
    [([True], Overloaded), ([], TimeoutError), ([False], TimeoutError), ([False, True], TimeoutError)],
)
async def test_a_wait_that_runs_out_tells_a_busy_stage_from_a_stuck_one(clock, endings, error):
    queue = Queue(1, Overloaded)
    await queue.acquire(1000)
    ahead, late = [await waiting(queue) for _ in endings], await waiting(queue, seconds=0.02)
    clock[0] = 0.1
    for has_finished in endings:
        queue.release(has_finished=has_finished)
    await asyncio.gather(*ahead)
    with pytest.raises(error):
        await late


async def test_a_waiter_that_is_cancelled_at_its_turn_passes_it_on():
    queue = Queue(1, Overloaded)
    await queue.acquire(1000)
    gone, cancelled, last = await waiting(queue), await waiting(queue), await waiting(queue)
    gone.cancel()
    queue.release()
    cancelled.cancel()
    await last
    assert (gone.cancelled(), cancelled.cancelled()) == (True, True)
