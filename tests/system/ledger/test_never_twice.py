"""Work that may have been done is not done again, and the counters that it changes count once."""

import asyncio
import contextvars
import multiprocessing
import sys
from contextlib import suppress
from functools import partial

import pytest

from tests.support.command import output, run
from tests.support.waiting import background, until
from tests.support.work import Work, never
from warmside import AsyncClient, Blocked, Client, Conflict, LimitReached, OutcomeUnknown, Unavailable


def raising(error):
    raise error


def fail_after(cache, work, error=ZeroDivisionError, key="k", **options):
    with pytest.raises(error):
        cache.run_once(key, lambda: (work(), raising(error)), **options)


def lapse(site, namespace):
    site.sql("UPDATE warmside.requests SET lapses_at = now() WHERE namespace = $1", namespace)


def count(cache, key="n"):
    return cache.counters.get(key).count


@pytest.mark.parametrize("error", [KeyboardInterrupt, SystemExit, TimeoutError, OutcomeUnknown])
def test_an_open_outcome_blocks_the_key_at_once(a, b, error):
    fail_after(a, partial(a.increment, "n", 10), error, lease=3600)
    with pytest.raises(Blocked):
        b.run_once("k", never)
    assert [(record.key, record.expires_at) for record in b.idempotency.lapsed()] == [("k", None)]
    b.idempotency.resolve("k", release=True)
    assert (b.run_once("k", partial(b.increment, "n", 10)), count(a)) == (10, 10)


def test_a_waiter_learns_that_the_key_is_blocked(site, a, b, namespace):
    work = Work(TimeoutError())
    failing = background(a.run_once, "k", work, lease=3600)
    work.wait_until_running()
    waiter = background(b.run_once, "k", never, wait=60)
    until(lambda: site.sql("SELECT FROM warmside.requests WHERE namespace = $1 AND awaited", namespace))
    work.finish()
    assert (type(failing.exception(30)), type(waiter.exception(30))) == (TimeoutError, Blocked)


def test_a_timeout_that_the_caller_is_handling_is_not_the_functions(a):
    try:
        raise TimeoutError
    except TimeoutError:
        fail_after(a, list)
    assert a.idempotency.get("k") is None


async def test_a_cancelled_task_blocks_its_key(site, namespace):
    async with AsyncClient(site.a.address, namespace) as cache:
        granted = asyncio.Event()

        async def grant():
            await cache.increment("n", 10)
            granted.set()
            await asyncio.Event().wait()

        task = asyncio.create_task(cache.run_once("k", grant, lease=3600))
        await granted.wait()
        task.cancel()
        with pytest.raises(asyncio.CancelledError):
            await task
        with pytest.raises(Blocked):
            await cache.run_once("k", never)
        assert await cache.run_once("k", partial(cache.increment, "n", 10), on_lapse="retry") == 10
        assert await cache.increment("n") == 11


async def test_a_coroutine_that_is_closed_leaves_its_key_to_lapse(site, namespace):
    async with AsyncClient(site.a.address, namespace) as cache:
        working, context = [], contextvars.copy_context()
        call = cache.run_once("k", lambda: working.append(1) or asyncio.Event().wait(), lease=1)
        while (awaited := context.run(call.send, None), not working)[1]:
            await asyncio.wait([awaited]) if awaited else await asyncio.sleep(0)
        call.close()
        with pytest.raises(Blocked):
            await cache.run_once("k", never, wait=30)


def test_a_timeout_of_gevent_blocks_the_key(site, a, namespace):
    program = f"""
from gevent import monkey; monkey.patch_all()
import gevent, warmside
cache, timeout = warmside.Client({str(site.a.address)!r}, {namespace!r}), gevent.Timeout(0.01)
try:
    cache.run_once("k", lambda: (timeout.start(), gevent.sleep(99)), lease=3600)
except gevent.Timeout:
    print(cache.idempotency.get("k").state)
"""
    assert output(run(sys.executable, "-c", program)) == "lapsed\n"


def test_a_call_that_was_surely_not_applied_frees_the_key(fleet):
    server = fleet.server(lease=10)
    proxy = fleet.proxy(server.port)
    proxy.flowing["down"].clear()
    with server.client() as cache, Client(f"127.0.0.1:{proxy.port}", timeout=0.2) as cut_off:
        with pytest.raises(Unavailable):
            cache.run_once("k", partial(cut_off.get, "anything"))
        assert cache.idempotency.get("k") is None


def test_each_change_of_a_retry_gets_its_first_count(site, a, b, namespace):
    other, seen = site.b.client(f"{namespace}-other"), []

    def work():
        seen.append([a.increment("n"), b.increment("n"), a.increment("n", 5), other.increment("n", 2)])
        seen[-1].append(a.counters.refund("stock", 3))

    a.increment("stock", 10)
    fail_after(a, work)
    assert b.increment("n", 100) == 107
    fail_after(b, work, TimeoutError)
    a.run_once("k", work, on_lapse="retry")
    assert seen == [[1, 2, 7, 2, 7]] * 3
    assert (count(a), count(other), count(a, "stock")) == (107, 2, 7)


@pytest.mark.parametrize(
    ("first", "retry", "total"),
    [
        ([1], [1, 1, 1], 3),
        ([5], [1, 5], 6),
        ([1, 5], [5, 1], 6),
        ([10], [25], 25),
        ([10], [4], 10),
        ([5, -5], [5], 5),
        ([-5, 5], [-5], -5),
        ([10, -3], [10, -3], 7),
        ([-3, 10], [-3, 10], 7),
        ([10, -3], [10], 10),
        ([1, -1, 1], [1, -1, 1], 1),
    ],
)
def test_a_retry_adds_only_what_is_not_counted_yet(a, first, retry, total):
    def change(amounts):
        return [a.increment("n", each) if each > 0 else a.counters.refund("n", -each) for each in amounts]

    a.increment("n", 100)
    fail_after(a, partial(change, first))
    fail_after(a, partial(change, retry))
    a.run_once("k", partial(change, retry))
    assert count(a) == 100 + total


def test_a_retry_is_not_refused_for_its_own_count(a):
    fail_after(a, partial(a.increment, "n", 10, limit=10))
    with pytest.raises(LimitReached):
        a.run_once("k", partial(a.increment, "n", 11, limit=10))
    assert a.run_once("k", partial(a.increment, "n", 10, limit=10)) == count(a) == 10


def test_resets_in_a_retry(a):
    def start_over():
        a.counters.reset("n")
        a.increment("n", 5)

    fail_after(a, start_over)
    a.increment("n", 100)
    a.run_once("k", start_over)
    assert count(a) == 105

    fail_after(a, lambda: (a.increment("cooldown"), a.counters.reset("cooldown")), key="j")
    assert a.run_once("j", partial(a.increment, "cooldown")) == count(a, "cooldown") == 1


@pytest.mark.parametrize("request_id", [None, "r"])
def test_a_charge_that_was_refunded_counts_again(a, request_id):
    def work(divisor):
        with a.counters.charge("n", 10, limit=10, ttl=3600, request_id=request_id) as total:
            return total // divisor

    for _ in range(2):
        fail_after(a, partial(work, 0))
        assert count(a) == 0
    fail_after(a, partial(work, 1))
    assert a.run_once("k", partial(work, 1)) == count(a) == 10


def test_a_function_that_charges_until_it_works_is_charged_once(a):
    def work():
        for divisor in (0, 0, 1):
            with suppress(ZeroDivisionError), a.counters.charge("n", limit=1):
                1 / divisor

    fail_after(a, work)
    a.run_once("k", work)
    assert count(a) == 1


@pytest.mark.parametrize("request_id", [None, "r"])
def test_a_late_worker_cannot_refund_what_its_successor_relies_on(site, a, b, namespace, request_id):
    def work(cache, step):
        with cache.counters.charge("n", 10, request_id=request_id):
            return step()

    slow = Work(ZeroDivisionError())
    late = background(a.run_once, "k", partial(work, a, slow), lease=3600)
    slow.wait_until_running()
    lapse(site, namespace)
    assert b.run_once("k", partial(work, b, lambda: "paid"), on_lapse="retry") == "paid"
    slow.finish()
    assert (type(late.exception(30)), count(a)) == (ZeroDivisionError, 10)


def test_a_charge_stays_once_another_call_has_relied_on_it(a, b):
    with suppress(ZeroDivisionError), a.counters.charge("n", request_id="r"):
        with b.counters.charge("n", request_id="r"):
            pass
        raise ZeroDivisionError
    assert count(a) == 1


@pytest.mark.parametrize("late_one_is_first", [True, False])
def test_a_late_worker_and_its_successor_count_once_together(site, a, b, namespace, late_one_is_first):
    pauses = Work(None), Work(None)
    calls = []
    for cache, pause in zip((a, b), pauses, strict=True):
        lapse(site, namespace)
        work = partial(lambda cache, pause: pause() or cache.increment("n", 10), cache, pause)
        calls.append(background(cache.run_once, "k", work, lease=3600, on_lapse="retry"))
        pause.wait_until_running()
    for turn in (0, 1) if late_one_is_first else (1, 0):
        pauses[turn].finish()
        calls[turn].exception(30)
    assert (type(calls[0].exception()), calls[1].result(), count(a)) == (Conflict, 10, 10)


def test_nested_calls_count_once(a):
    def inner(divisor):
        return a.increment("n", 10) // divisor

    def outer(divisor):
        a.increment("n")
        a.run_once("inner", partial(inner, divisor))
        a.increment("n")

    fail_after(a, partial(outer, 0))
    fail_after(a, partial(outer, 1))
    a.run_once("k", partial(outer, 1))
    assert count(a) == 12


async def test_tasks_threads_and_forks_of_the_function_count_once(site, a, namespace):
    async with AsyncClient(site.a.address, namespace) as cache:

        async def work(divisor):
            await asyncio.gather(*(cache.increment("n", by) for by in (1, 1, 2)), asyncio.to_thread(a.increment, "n"))
            for _ in range(2):
                child = multiprocessing.get_context("fork").Process(target=a.increment, args=["n"])
                child.start()
                child.join()
            return 1 / divisor

        with pytest.raises(ZeroDivisionError):
            await cache.run_once("k", partial(work, 0))
        await cache.run_once("k", partial(work, 1))
    assert count(a) == 7


def test_other_threads_are_not_part_of_the_function(a):
    work = Work(ZeroDivisionError())
    failing = background(a.run_once, "k", work)
    work.wait_until_running()
    a.increment("n")
    work.finish()
    failing.exception(30)
    assert a.run_once("k", partial(a.increment, "n")) == 2


def test_other_work_counts_anew(a):
    grant = partial(a.increment, "n", 10)
    fail_after(a, grant, request=1)
    fail_after(a, grant, request=2)
    assert (a.run_once("k", grant, request=1), count(a)) == (10, 20)
    assert [a.run_once("k", grant, **name) for name in ({"scope": "s"}, {"owner": "o"})] == [30, 40]


def test_a_key_counts_anew_after_its_ttl(site, a, namespace):
    grant = partial(a.increment, "n", 10)
    assert a.run_once("k", grant, ttl=0.001) == 10
    until(lambda: a.idempotency.get("k") is None)
    fail_after(a, grant, ttl=60)
    site.sql("UPDATE warmside.requests SET last_used_at = now() - interval '61 s' WHERE namespace = $1", namespace)
    assert a.run_once("k", grant) == 30


def test_a_counter_of_another_deployment_counts_once(fleet, a):
    with fleet.server().client() as elsewhere:
        fail_after(a, partial(elsewhere.increment, "n", 10))
        assert a.run_once("k", partial(elsewhere.increment, "n", 10)) == count(elsewhere) == 10


def test_the_readmes_line_when_the_outcome_of_its_increment_is_unknown(fleet):
    proxy = fleet.proxy(fleet.postgres.port)
    direct, lossy = fleet.servers({}, {"postgres": fleet.postgres_url_through(proxy)}, lease=10)
    cache = direct.client()
    gate = proxy.gate(b"done", "down")
    with pytest.raises(OutcomeUnknown):
        cache.run_once("reward:7", lambda: lossy.client(timeout=1).increment("credits:7", by=10))
    gate.open()
    with pytest.raises(Blocked):
        cache.run_once("reward:7", never)
    cache.idempotency.resolve("reward:7", release=True)
    assert cache.run_once("reward:7", lambda: cache.increment("credits:7", by=10)) == count(cache, "credits:7") == 10


def test_a_refund_after_the_failure_lets_the_retry_count_again(a):
    def buy(fails):
        a.increment("used", limit=1, ttl=600)
        if fails:
            raise ValueError

    with pytest.raises(ValueError):  # noqa: PT011
        a.run_once("first", lambda: buy(True))
    assert a.counters.refund("used") == 0
    a.run_once("first", lambda: buy(False))
    with pytest.raises(LimitReached):
        a.run_once("second", lambda: buy(False))
