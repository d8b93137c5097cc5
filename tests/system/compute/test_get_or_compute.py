"""One computation for the fleet, in both stores."""

import asyncio
import multiprocessing
import subprocess
import sys
import threading
import time
import warnings
from functools import partial

import pytest

from tests.support.waiting import background, together, until
from tests.support.work import Work, never, wait_for_expiry, waiters
from warmside import AsyncClient, CoolingDown, InvalidArgument, NotStoredWarning


def test_a_hundred_callers_on_three_hosts_compute_once(site, namespace, store):
    third = site.sidecar(site.second)
    hosts = [host.client(namespace, fallback_after=10) for host in (site.a, site.b, third)]
    work = Work(b"result")
    with waiters() as waiting:
        calls = [background(hosts[n % 3].get_or_compute_result, "k", work, cost=0.25) for n in range(100)]
        until(lambda: len(waiting) == 99)
    work.finish()
    results = [call.result(30) for call in calls]
    assert work.runs == 1
    assert {result.value for result in results} == {b"result"}
    assert sorted((result.cached, result.stored) for result in results) == [(False, True)] + [(True, False)] * 99
    stats = [host.stats() for host in hosts]
    totals = [sum(host[name] for host in stats) for name in ("computations", "misses", "hits", "cost_saved")]
    assert totals == [1, 1, 99, 99 * 0.25]
    third.child.stop()


@pytest.mark.parametrize("ending", ["raises", "refused", "interrupted"])
def test_one_waiter_takes_over_from_a_failure(a, b, store, ending):
    outcome = {"raises": RuntimeError("no"), "refused": {"success": False}, "interrupted": KeyboardInterrupt()}[ending]
    failing, succeeding = Work(outcome), Work({"success": True}).finish()
    first = background(a.get_or_compute, "k", failing, store_if=lambda result: result["success"])
    failing.wait_until_running()
    with waiters() as waiting:
        calls = [background(b.get_or_compute, "k", succeeding) for _ in range(5)]
        until(lambda: len(waiting) == 5)
    failing.finish()
    assert (first.exception(30) or first.result()) is outcome
    assert [call.result(10) for call in calls] == [{"success": True}] * 5
    assert succeeding.runs == 1


def test_a_waiter_takes_over_from_a_process_that_is_killed(site, b, namespace):
    client = f"warmside.Client('{site.a.address}', '{namespace}', fallback_after=10)"
    program = f"import warmside; {client}.get_or_compute('k', lambda: input('!'))"
    with subprocess.Popen([sys.executable, "-c", program], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.read(1) == b"!"
        with waiters() as waiting:
            call = background(b.get_or_compute, "k", lambda: "taken over")
            until(lambda: waiting)
        holder.kill()
    assert call.result(10) == "taken over"  # Well before the claim would lapse.


async def test_a_waiter_takes_over_from_a_cancelled_task(site, namespace):
    async with AsyncClient(site.a.address, namespace, fallback_after=10) as cache:
        running, runs = asyncio.Event(), []

        async def work():
            runs.append(1)
            running.set()
            await asyncio.sleep(1000 if len(runs) == 1 else 0)
            return len(runs)

        first = asyncio.create_task(cache.get_or_compute("k", work))
        await running.wait()
        others = [asyncio.create_task(cache.get_or_compute("k", work)) for _ in range(10)]
        await cache.stats()
        for task in (first, others.pop()):
            task.cancel()
        assert await asyncio.wait_for(asyncio.gather(*others), 10) == [2] * 9
        assert first.cancelled()


CHANGES = {
    "delete": lambda cache: cache.delete("k"),
    "set": lambda cache: cache.set("k", "new", expires_at=1),
    "tag": lambda cache: cache.invalidate(tag="t"),
    "clear": lambda cache: cache.clear(),
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
@pytest.mark.parametrize("refresh", [False, True], ids=["miss", "refresh"])
def test_a_result_from_before_an_invalidation_reaches_nobody_else(a, b, store, change, refresh):
    if refresh:
        a.set("k", "older")
    outdated, current = Work("outdated"), Work("current")
    first = background(a.get_or_compute_result, "k", outdated, tags=["t"], refresh=refresh)
    outdated.wait_until_running()
    change(b)
    later = background(a.get_or_compute, "k", current, tags=["t"], refresh=refresh)
    current.wait_until_running()
    outdated.finish()
    assert (first.result(30).value, first.result().stored) == ("outdated", False)
    assert b.get("k") in (None, "older")
    current.finish()
    assert later.result(30) == b.get("k") == "current"


def test_a_set_during_a_computation_is_what_the_waiters_get(a, b, store):
    work = Work("computed")
    first = background(a.get_or_compute, "k", work)
    work.wait_until_running()
    with waiters() as waiting:
        waiter = background(b.get_or_compute, "k", never)
        until(lambda: waiting)
    a.set("k", "set")
    assert waiter.result(10) == "set"
    work.finish()
    assert (first.result(30), a.get("k")) == ("computed", "set")


def test_writes_that_do_not_concern_a_computation_leave_it_alone(a, b, store):
    def work():
        b.invalidate(tag="other")
        b.delete("other")
        assert (b.touch("k"), b.get("k"), list(b.iter_keys())) == (False, None, [])
        return "value"

    assert a.get_or_compute_result("k", work, tags=["t"]).stored
    assert b.get_entry("k").tags == ("t",)
    assert b.clear() == 1


@pytest.mark.parametrize("value", [None, 0, False, "", b""])
def test_empty_results_are_cached(a, b, value):
    assert a.get_or_compute("k", lambda: value) is value
    assert repr(b.get_or_compute("k", never)) == repr(a.get_or_compute("k", never)) == repr(value)


def test_a_batch_computes_only_its_misses(a, b, store):
    asked = []

    def work(missing):
        asked.append(missing)
        return {key: key.upper() for key in missing if key != "unknown"}

    a.set_many({"local": "L"})
    b.set_many({"remote": "R"})
    found = a.get_or_compute_many(["x", "local", "unknown", "remote", "y", "x"], work)
    assert list(found.items()) == [("x", "X"), ("local", "L"), ("remote", "R"), ("y", "Y")]
    results = b.get_or_compute_results(["x", "z"], lambda missing: [len(missing)])
    assert [(result.value, result.cached) for result in results.values()] == [("X", True), (1, False)]
    assert asked == [["x", "unknown", "y"]]
    many = [f"k{number}" for number in range(1200)]
    assert list(a.get_or_compute_many(many, lambda missing: missing).values()) == many
    with pytest.raises(InvalidArgument, match="one result for each key"):
        a.get_or_compute_many(["p", "q"], lambda missing: ["only one"])


def test_overlapping_batches_share_the_work_and_do_not_deadlock(site, namespace, store):
    computed = []

    def work(missing):
        computed.extend(missing)
        return missing

    wanted = [[f"k{(start + 7 * step) % 30}" for step in range(15)] for start in range(8)]
    hosts = [host.client(namespace, fallback_after=10) for host in (site.a, site.b, site.first)]
    results = together([partial(hosts[n % 3].get_or_compute_many, keys, work) for n, keys in enumerate(wanted)])
    assert [list(result.values()) for result in results] == wanted
    assert len(computed) == len(set(computed))


def test_a_busy_batch_does_not_win_the_keys_that_it_waits_for(a, b):
    failing = Work(RuntimeError())
    holder = background(b.get_or_compute, "theirs", failing)
    failing.wait_until_running()

    def work(missing):
        failing.finish()
        holder.exception(30)
        return [a.get_or_compute("theirs", lambda: "nested")]

    assert background(a.get_or_compute_many, ["mine", "theirs"], work).result(30) == dict.fromkeys(
        ["mine", "theirs"], "nested"
    )


async def test_a_stall_of_the_callers_own_event_loop_is_no_outage(site, namespace):
    runs = []

    async def blocking():
        runs.append(1)
        await asyncio.sleep(0.2)
        time.sleep(2.5)  # noqa: ASYNC251
        return "value"

    async with AsyncClient(site.a.address, namespace, fallback_after=1) as cache:
        assert await asyncio.gather(*(cache.get_or_compute("k", blocking) for _ in range(4))) == ["value"] * 4
    assert runs == [1]


def test_a_cooldown_keeps_a_failing_input_from_being_tried_at_once(a, b, store):
    with pytest.raises(ZeroDivisionError):
        a.get_or_compute("k", lambda: 1 / 0, cooldown=30)
    with pytest.raises(CoolingDown, match="ZeroDivisionError") as cooling:
        b.get_or_compute("k", never)
    assert 10 < cooling.value.retry_after <= 30
    with pytest.raises(CoolingDown):
        b.get_or_compute_many(["k", "fine"], lambda missing: missing)
    assert (a.get("k"), a.get("fine")) == (None, "fine")
    assert b.get_or_compute("k", lambda: "bad", refresh=True, store_if=lambda _: False, cooldown=30) == "bad"
    with pytest.raises(CoolingDown, match="store_if"):
        a.get_or_compute("k", never)
    a.delete("k")
    assert a.get_or_compute("k", lambda: "bad", store_if=lambda _: False, cooldown=0.05) == "bad"
    ends = time.monotonic() + 0.06
    until(lambda: time.monotonic() > ends)
    assert b.get_or_compute("k", lambda: "good") == "good"


def test_stale_while_revalidate(a, b, store):
    a.get_or_compute("k", lambda: "old", ttl=0.3, stale_while_revalidate=60)
    wait_for_expiry(a, "k")
    assert (b.get("k"), list(b.iter_keys())) == (None, [])
    work = Work("new")
    for cache in (a, b, a):
        result = cache.get_or_compute_result("k", work, stale_while_revalidate=60)
        assert (result.value, result.stale, result.cached) == ("old", True, True)
    with waiters() as waiting:
        strict = background(b.get_or_compute, "k", never)
        until(lambda: waiting)
    work.finish()
    assert strict.result(30) == "new"
    result = a.get_or_compute_result("k", never, stale_while_revalidate=60)
    assert (result.value, result.stale, work.runs) == ("new", False, 1)


@pytest.mark.parametrize("change", ["delete", "tag", "clear"])
def test_an_invalidation_ends_a_stale_value_and_its_refresh(a, b, store, change):
    options = {"tags": ["t"], "stale_while_revalidate": 60}
    a.get_or_compute("k", lambda: "old", ttl=0.05, **options)
    wait_for_expiry(a, "k")
    work = Work("outdated")
    assert a.get_or_compute("k", work, **options) == "old"
    CHANGES[change](b)
    work.finish()
    a.close()  # Waits for the refresh.
    assert b.get_or_compute("k", lambda: "current", **options) == "current"


def test_stale_if_error(a, b, store):
    a.get_or_compute("k", lambda: "old", ttl=0.05, stale_if_error=60)
    wait_for_expiry(a, "k")
    for window in (None, 0.001):
        with pytest.raises(ZeroDivisionError):
            b.get_or_compute("k", lambda: 1 / 0, stale_if_error=window)
    for work, options in (
        (lambda: 1 / 0, {}),
        (lambda: "bad", {"store_if": lambda _: False, "cooldown": 30}),
        (never, {}),
    ):
        result = b.get_or_compute_result("k", work, stale_if_error=60, **options)
        assert (result.value, result.stale) == ("old", True)

    with pytest.raises(ZeroDivisionError):
        b.get_or_compute("k", lambda: a.delete("k") / 0, stale_if_error=60, refresh=True)


def test_a_refresh_is_shared_and_keeps_nobody_waiting(a, b, store):
    b.set("k", "old")
    work = Work("new")
    first = background(a.get_or_compute, "k", work, refresh=True)
    work.wait_until_running()
    assert b.get_or_compute("k", never) == "old"
    with waiters() as waiting:
        second = background(b.get_or_compute, "k", never, refresh=True)
        until(lambda: waiting)
    work.finish()
    assert first.result(30) == second.result(30) == b.get("k") == "new"


def test_jitter_only_shortens_a_ttl(a, store):
    keys = [str(number) for number in range(200)]
    a.get_or_compute_many(keys, lambda missing: missing, ttl=1000, jitter=0.2)
    entries = a.get_entries(keys).values()
    spans = [(entry.expires_at - entry.created_at).total_seconds() for entry in entries]
    assert 800 <= min(spans) < 850 < 950 < max(spans) <= 1000
    assert {entry.ttl for entry in entries} == {1000}


def test_savings_are_counted_in_every_tier(a, b):
    def work():
        time.sleep(0.05)
        return "answer"

    a.get_or_compute("k", work, cost=len)
    a.set("priced", 1, cost=0.5)
    a.set("plain", 1)
    entry = next(a.iter_entries("k"))
    assert (entry.cost, entry.compute_seconds >= 0.05) == (6, True)
    for _ in range(3):
        b.get_or_compute("k", never)
        b.get_many(["priced", "plain"])
    stats = b.stats()
    assert (stats.computations, stats.computations_saved, stats.cost_saved) == (0, 6, 19.5)
    assert stats.seconds_saved == pytest.approx(3 * entry.compute_seconds, abs=1e-5)
    assert (a.stats().computations, a.stats().computations_saved) == (1, 0)
    a.clear()
    assert b.stats().cost_saved == 0


@pytest.mark.parametrize(
    ("result", "options", "cause"),
    [
        (object(), {}, "object"),
        ((1, 2), {}, "tuple"),
        (bytes(17 << 20), {}, "16 MiB"),
        (1, {"cost": lambda result: result["usage"]}, "subscriptable"),
        (1, {"ttl": 7200}, "at most 3,600 s"),
    ],
    ids=["object", "tuple", "size", "cost", "ttl"],
)
def test_a_result_that_cannot_be_stored_is_returned_with_a_warning(a, result, options, cause, caplog):
    a.namespaces.update(a.namespace, max_ttl=3600)
    with pytest.warns(NotStoredWarning, match=cause):
        assert a.get_or_compute("k", lambda: result, **options) is result
    with warnings.catch_warnings():
        warnings.simplefilter("error", NotStoredWarning)
        assert a.get_or_compute("k", lambda: result, **options) is result
    assert cause in caplog.text


def test_a_result_may_be_kept_forever(a, store):
    a.get_or_compute("k", lambda: 1, "forever", jitter=0.5, stale_if_error=60)
    assert (a.get_entry("k").expires_at, a.get_or_compute("k", never)) == (None, 1)


def test_a_function_may_ask_for_its_own_key(a):
    assert a.get_or_compute("k", lambda: a.get_or_compute("k", lambda: 1) + 1) == a.get("k") == 2


async def test_so_may_its_tasks_and_the_threads_that_have_its_context(site, a):
    async def outer():
        in_task = asyncio.create_task(cache.get_or_compute("k", lambda: 1))
        return await in_task + await asyncio.to_thread(a.get_or_compute, "k", lambda: 2)

    async with AsyncClient(site.a.address, a.namespace, fallback_after=10) as cache:
        assert await cache.get_or_compute("k", outer) == a.get("k") == 3


def test_any_other_thread_waits_for_max_wait_and_then_computes(a):
    def outer():
        return 1 + background(a.get_or_compute, "k", lambda: 1, max_wait=0.2).result(30)

    assert a.get_or_compute("k", outer) == a.get("k") == 2


def test_a_waiter_that_gives_up_does_not_disturb_the_others(a, b):
    work = Work("slow")
    first = background(a.get_or_compute, "k", work)
    work.wait_until_running()
    with waiters() as waiting:
        patient = background(b.get_or_compute, "k", never)
        until(lambda: waiting)
    assert b.get_or_compute_many(["k"], lambda keys: ["own"], max_wait=0) == {"k": "own"}
    result = b.get_or_compute_result("k", lambda: "own", max_wait=0.6)
    assert (result.value, result.cached, result.stored, b.get("k")) == ("own", False, False, None)
    work.finish()
    assert first.result(30) == patient.result(30) == "slow"


def test_a_computation_may_fork_while_others_wait(a):
    def child():
        a.set(f"child{multiprocessing.current_process().pid}", 1)

    def work():
        with waiters() as waiting:
            begun.append(True)
            until(lambda: len(waiting) == 3)
        for _ in range(20):
            process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
            process.start()
            process.join(20)
            process.kill()
            assert process.exitcode == 0
        return threading.get_ident()

    begun = []
    calls = [background(lambda: until(lambda: begun) and a.get_or_compute("k", never)) for _ in range(3)]
    result = a.get_or_compute_result("k", work)
    assert result.stored
    assert [call.result(30) for call in calls] == [result.value] * 3
