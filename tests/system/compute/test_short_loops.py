"""Refreshes that outlive their event loop."""

import asyncio
import sys
import threading

import pytest
from asgiref.sync import async_to_sync, sync_to_async

from tests.support.command import output, run
from tests.support.waiting import until
from tests.support.work import Work, wait_for_expiry


def in_a_loop_that_is_only_closed(function):
    loop = asyncio.new_event_loop()
    try:
        return loop.run_until_complete(function())
    finally:
        loop.close()


RUNNERS = {
    "asyncio.run": lambda function: asyncio.run(function()),
    "async_to_sync": lambda function: async_to_sync(function)(),
    "loop.close": in_a_loop_that_is_only_closed,
}


@pytest.mark.parametrize("runner", RUNNERS)
def test_a_refresh_outlives_a_loop_made_for_one_call_and_nobody_waits_for_it(a, runner):
    work, finished = Work(None).finish(), []

    @a.memoize(ttl=0.05, stale_while_revalidate=600, ignore=["work", "finished"])
    async def price():
        await asyncio.to_thread(work)
        finished.append(1)
        return len(finished)

    assert RUNNERS[runner](price) == 1
    wait_for_expiry(a, price.key())
    work = Work(None)
    assert [RUNNERS[runner](price) for _ in range(3)] == [1, 1, 1]
    work.wait_until_running()
    work.finish()
    until(lambda: RUNNERS[runner](price) > 1)


def test_a_refresh_that_needs_its_callers_thread_is_run_by_a_caller(a):
    runs = []

    def query():
        assert threading.current_thread() is threading.main_thread()
        runs.append(1)
        return len(runs)

    @a.memoize(ttl=0.05, stale_while_revalidate=600, ignore="query")
    async def price():
        return await sync_to_async(query)()

    until(lambda: async_to_sync(price)() > 1)


async def test_a_refresh_stays_in_a_loop_that_lasts(a):
    loops = []

    @a.memoize(ttl=0.05, stale_while_revalidate=600, ignore="loops")
    async def price():
        loops.append(asyncio.get_running_loop())
        return len(loops)

    async with asyncio.timeout(30):
        while await price() < 3:  # noqa: ASYNC110
            await asyncio.sleep(0.01)
    assert set(loops) == {asyncio.get_running_loop()}


def test_a_script_finishes_its_refresh_before_it_exits(site, a):
    program = f"""
import asyncio, sys, warmside
@warmside.Client("{site.a.address}", "{a.namespace}").memoize(ttl=0.01, stale_while_revalidate=600, key=lambda: "k")
async def price():
    await asyncio.sleep(0.1)
    await asyncio.get_running_loop().getaddrinfo("localhost", 1)
    return "new"
print(asyncio.run(price()))"""
    a.get_or_compute("k", lambda: "old", ttl=0.01, stale_while_revalidate=600)
    wait_for_expiry(a, "k")
    assert output(run(sys.executable, "-c", program)) == "old\n"
    assert a.get_or_compute("k", lambda: "newer", stale_while_revalidate=600) == "new"
