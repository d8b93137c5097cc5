"""Many callers of one key share their claims, waits and reads, and each still has a call of its own."""

import asyncio
import multiprocessing
import os
from unittest import mock

import pytest

from tests.support.waiting import background, together, until
from tests.support.work import Work, never, waiters
from warmside import AsyncClient
from warmside._async.claim import AsyncClaim
from warmside._sync.claim import Claim
from warmside._sync.crowds import Crowds
from warmside.v1 import compute_pb2 as pb
from warmside.v1.compute_pb2_grpc import ComputeServiceStub

LARGE = os.urandom(4 << 20)


def spy(owner, name):
    return mock.patch.object(owner, name, autospec=True, side_effect=getattr(owner, name))


@pytest.mark.parametrize("count", [500, pytest.param(12_000, marks=pytest.mark.long)])
@pytest.mark.parametrize("through", ["sidecar", "server"])
async def test_the_tasks_of_one_key_need_one_claim_and_one_waiting_stream(site, namespace, count, through):
    runs = []

    async def work():
        runs.append(1)
        return {"list": []}

    site.first.client().namespaces.update(namespace, durable=True)
    async with AsyncClient((site.a if through == "sidecar" else site.first).address, namespace) as cache:
        with spy(AsyncClaim, "open") as opened:
            results = await asyncio.gather(*(cache.get_or_compute("k", work, cost=1) for _ in range(count)))
        assert (runs, opened.call_count, results) == ([1], 2, [{"list": []}] * count)
        assert len({id(result["list"]) for result in results}) == count
        stats = await cache.stats()
        assert (stats.computations, stats["hits"], stats.cost_saved) == (1, count - 1, count - 1)
        assert await cache.hit_count("k") == count - 1


def test_threads_share_a_stream_too(a):
    work = Work([])
    with spy(Claim, "open") as opened, waiters() as waiting:
        calls = [background(a.get_or_compute, "k", work) for _ in range(100)]
        until(lambda: len(waiting) == 99)
        assert opened.call_count == 2
    work.finish()
    assert (len({id(call.result(30)) for call in calls}), work.runs) == (100, 1)


def test_a_caller_does_not_take_an_answer_that_was_read_before_its_call(site, b, namespace):
    cache, receive, held = site.first.client(namespace, fallback_after=10), Claim.receive, Work(None)
    b.set("k", "old")
    with mock.patch.object(Claim, "receive", lambda claim: (receive(claim), held())[0]):
        leader = background(cache.get_or_compute, "k", never)
        held.wait_until_running()
        b.set("k", "new")
        with spy(Crowds, "join") as joined:
            later = [background(cache.get_or_compute, "k", never) for _ in range(3)]
            until(lambda: joined.call_count == 3)
        held.finish()
        assert [call.result(30) for call in (leader, *later)] == ["old", "new", "new", "new"]


def test_each_caller_has_its_own_max_wait_and_validate(a):
    work = Work("shared")
    owner = background(a.get_or_compute, "k", work)
    work.wait_until_running()
    with waiters() as waiting:
        leader = background(a.get_or_compute, "k", lambda: "leader", max_wait=1)
        until(lambda: waiting)
        patient = background(a.get_or_compute, "k", never)
        picky = background(a.get_or_compute, "k", picky_work := Work("picky"), validate=lambda value: value != "shared")
        until(lambda: len(waiting) == 3)
    assert (a.get_or_compute("k", lambda: "follower", max_wait=0.05), leader.result(30)) == ("follower", "leader")
    work.finish()
    assert owner.result(30) == patient.result(30) == "shared"
    picky_work.finish()
    assert picky.result(30) == a.get("k") == "picky"


def test_two_releases_of_a_function_do_not_share_a_result(a):
    old, new = a.memoize(name="f", version=2)(lambda: "old"), a.memoize(name="f", version=3)(lambda: "new")
    assert together([old, new] * 10) == ["old", "new"] * 10


async def test_cancelling_the_leader_or_a_follower_leaves_the_others_waiting(site, b, namespace):
    work = Work("value")
    background(b.get_or_compute, "k", work)
    await asyncio.to_thread(work.wait_until_running)
    async with AsyncClient(site.a.address, namespace, fallback_after=10) as cache:
        calls = [asyncio.create_task(cache.get_or_compute("k", never)) for _ in range(10)]
        for cancelled in ([0], [1, 2, 3], [7]):
            await cache.stats()
            for number in cancelled:
                calls[number].cancel()
        work.finish()
        results = await asyncio.wait_for(asyncio.gather(*calls, return_exceptions=True), 10)
    assert [number for number, result in enumerate(results) if result == "value"] == [4, 5, 6, 8, 9]


def test_one_client_serves_crowds_in_several_event_loops(site, namespace):
    cache, work = AsyncClient(site.a.address, namespace, fallback_after=10), Work("value").finish()

    async def crowd():
        return await asyncio.gather(*(cache.get_or_compute("k", lambda: asyncio.to_thread(work)) for _ in range(20)))

    assert (together([lambda: asyncio.run(crowd())] * 3), work.runs) == ([["value"] * 20] * 3, 1)


def test_a_forked_child_does_not_follow_its_parents_leader(a, b):
    def child():
        assert a.get_or_compute("k", lambda: "own", max_wait=0.01) == "own"
        os._exit(0 if opened.call_count == 2 else 1)

    work = Work("value")
    background(b.get_or_compute, "k", work)
    work.wait_until_running()
    with spy(Claim, "open") as opened, waiters() as waiting:
        leader = background(a.get_or_compute, "k", never)
        until(lambda: waiting)
        (process := multiprocessing.get_context("fork").Process(target=child, daemon=True)).start()
    process.join(30)
    work.finish()
    assert (process.exitcode, leader.result(30)) == (0, "value")


def test_a_follower_replaces_a_leader_that_never_leaves():
    crowds = Crowds(max_silence=0.01)
    stuck, follower = crowds.join("k", None), crowds.join("k", None)
    stuck.begin_question()
    assert (follower.follow(30), follower.leads, stuck.leads) == (True, True, False)
    latecomer = crowds.join("k", None)
    follower.begin_question()
    stuck.share(pb.Verdict(key="from before the latecomer"))
    assert latecomer.verdict is None


def test_a_large_result_is_computed_once_for_many_clients_on_two_hosts(site, namespace):
    work, receive, responses = Work(LARGE), Claim.receive, []
    caches = [host.client(namespace, fallback_after=30) for host in (site.a, site.b) for _ in range(10)]
    with waiters() as waiting:
        calls = [background(cache.get_or_compute, "k", work) for cache in caches]
        until(lambda: len(waiting) == 19)
    work.finish()
    assert (all(call.result(60) == LARGE for call in calls), work.runs) == (True, 1)

    cache = caches[1]
    until(lambda: cache.get_or_compute_result("k", never).source == "memory")
    with (
        mock.patch.object(cache._computations, "hit", return_value=None),
        mock.patch.object(Claim, "receive", lambda claim: responses.append(receive(claim)) or responses[-1]),
    ):
        assert cache.get_or_compute("k", never) == LARGE
        with mock.patch.object(cache._memory, "peek", return_value=None):
            assert cache.get_or_compute("k", never) == LARGE
    assert [response.verdicts[0].in_table for response in responses] == [True, True, False]


@pytest.mark.parametrize("through", ["sidecar", "server"])
def test_plain_stubs_get_a_large_result_in_their_verdicts(site, a, namespace, through):
    work = Work(LARGE)
    background(a.get_or_compute, "k", work)
    work.wait_until_running()
    stub = ComputeServiceStub((site.b if through == "sidecar" else site.second).channel())
    streams = [stub.Claim(pb.ClaimRequest(namespace=namespace, keys=["k"])) for _ in range(10)]
    assert not any(next(stream).verdicts for stream in streams)
    work.finish()

    def values_in(stream):
        return [verdict.entry.value.data == LARGE for response in stream for verdict in response.verdicts]

    assert [call.result(60) for call in [background(values_in, stream) for stream in streams]] == [[True]] * 10


@pytest.mark.parametrize("tag_of", ["the computation", "the old value"])
def test_a_waiter_wakes_for_a_tag_that_it_does_not_know(a, b, store, tag_of):
    a.set("k", "old", tags=["the old value"])
    work = Work("outdated")
    background(a.get_or_compute, "k", work, tags=["the computation"], refresh=True)
    work.wait_until_running()
    with waiters() as waiting:
        waiter = background(b.get_or_compute, "k", lambda: "new", refresh=True)
        until(lambda: waiting)
    a.invalidate(tag=tag_of)
    assert waiter.result(10) == "new"  # Well before the claim would lapse.
    work.finish()


def test_waiters_sleep_through_changes_that_do_not_concern_them(fleet):
    server = fleet.server(lease=30)
    cache, work, keys = server.client(fallback_after=10), Work(None), [f"k{number}" for number in range(10)]

    def claims():
        return fleet.redis.info("commandstats")["cmdstat_hmget"]["calls"]

    background(cache.get_or_compute_many, keys, lambda missing: work() or missing, tags=["theirs"], timeout=0.01)
    work.wait_until_running()
    with waiters() as waiting:
        calls = [background(cache.get_or_compute, key, never) for key in keys]
        until(lambda: len(waiting) == len(keys))
    before = claims()
    for _ in range(20):
        cache.invalidate(tag="other")
        cache.invalidate(prefix="other")
    assert claims() - before <= len(keys)  # Each may still have had to begin its wait.
    work.finish()
    assert [call.result(30) for call in calls] == keys
