"""Refreshes that outlive their event loop, and functions whose helpers ask for their own key."""

import asyncio
import queue
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.pool import ThreadPool

import pytest
from asgiref.sync import async_to_sync, sync_to_async

from tests.support.command import output, run
from tests.support.waiting import background, until
from tests.support.work import Work, wait_for_expiry, waiters
from warmside._compute import reentry
from warmside._sync import computations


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

    @a.memoize(ttl=0.05, stale_while_revalidate=600, name="price")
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

    @a.memoize(ttl=0.05, stale_while_revalidate=600)
    async def price():
        return await sync_to_async(query)()

    until(lambda: async_to_sync(price)() > 1)


async def test_a_refresh_stays_in_a_loop_that_lasts(a):
    loops = []

    @a.memoize(ttl=0.05, stale_while_revalidate=600)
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


def by_join(call):
    answers = []
    helper = threading.Thread(target=lambda: answers.append(call()))
    helper.start()
    helper.join()
    return answers[0]


def by_queue(call):
    answers = queue.Queue()
    threading.Thread(target=lambda: answers.put(call())).start()
    return answers.get()


@pytest.fixture
def pool(monkeypatch):
    monkeypatch.setattr(computations, "_DEADLOCK_CHECK_AFTER_SECONDS", 0)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(int).result()  # Its thread is older than the computation.
        yield pool


@pytest.mark.parametrize("way", ["join", "queue", "submit", "map", "run_in_executor", "apply", "two threads", "tasks"])
def test_a_helper_thread_does_not_wait_for_the_function_that_waits_for_it(a, pool, way):
    def inner():
        return a.get_or_compute("k", lambda: 1)

    @a.memoize(key=lambda: "k")
    async def awaiting():
        return 1 + await asyncio.get_running_loop().run_in_executor(pool, inner)

    async def subtask():
        return await asyncio.get_running_loop().run_in_executor(pool, inner)

    async def tasks():
        return 1 + sum(await asyncio.wait_for(asyncio.gather(subtask()), 60))

    def by_apply():
        with ThreadPool(1) as threads:
            return 1 + threads.apply(inner)

    outer = {
        "apply": by_apply,
        "two threads": lambda: 1 + pool.submit(by_join, inner).result(),
        "tasks": lambda: asyncio.run(tasks()),
        "join": lambda: 1 + by_join(inner),
        "queue": lambda: 1 + by_queue(inner),
        "submit": lambda: 1 + pool.submit(inner).result(),
        "map": lambda: sum(pool.map(lambda _: inner(), "ab")),
    }
    call = background(a.get_or_compute, "k", outer[way]) if way in outer else background(asyncio.run, awaiting())
    assert call.result(30) == a.get("k") == 2


def test_other_threads_still_wait(a, pool, monkeypatch):
    checks, check, work = [], reentry.is_awaited_by, Work("once")
    monkeypatch.setattr(reentry, "is_awaited_by", lambda name: checks.append(found := check(name)) or found)
    first = background(a.get_or_compute, "k", work)
    work.wait_until_running()
    with waiters():
        others = [background(a.get_or_compute, "k", work), pool.submit(a.get_or_compute, "k", work)]
        until(lambda: len(checks) >= 2)
    work.finish()
    assert ([call.result(30) for call in (first, *others)], work.runs) == (["once"] * 3, 1)
