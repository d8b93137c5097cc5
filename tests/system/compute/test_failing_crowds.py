"""Callers never wait for one failing computation after another."""

import asyncio
import signal
import threading

import pytest

from tests.support.waiting import background, until
from tests.support.work import Work, never, wait_for_expiry, waiters
from warmside import AsyncClient
from warmside.v1 import compute_pb2 as pb
from warmside.v1.compute_pb2_grpc import ComputeServiceStub

CALLERS = 8


@pytest.fixture(params=["one client", "many clients"])
def callers(request, site, a, namespace):
    if request.param == "one client":
        return [a] * CALLERS
    nodes = site.a, site.b, site.first, site.second
    return [nodes[number % len(nodes)].client(namespace, fallback_after=10) for number in range(CALLERS)]


def crowd_behind(first, a, callers, function, **options):
    owner = background(a.get_or_compute, "k", first, **options)
    first.wait_until_running()
    with waiters() as waiting:
        calls = [background(cache.get_or_compute, "k", function, **options) for cache in callers]
        until(lambda: len(waiting) == len(callers))
    return owner, calls


def test_one_waiter_follows_the_first_failure_and_all_follow_the_second(a, callers, store):
    first, second, rest = Work(KeyError()), Work(KeyError()), Work("own")
    works = iter([second] + [rest] * CALLERS)
    _, calls = crowd_behind(first, a, callers, lambda: next(works)())
    with waiters() as waiting:
        first.finish()
        second.wait_until_running()
        until(lambda: waiting)
    assert rest.runs == 0
    second.finish()
    until(lambda: rest.runs == CALLERS - 1)
    rest.finish()
    assert sorted(bool(call.exception(30)) for call in calls) == [False] * (CALLERS - 1) + [True]
    assert a.get("k") == "own"


@pytest.mark.filterwarnings("ignore::warmside.NotStoredWarning")
@pytest.mark.parametrize("refuser", ["client", "server"])
def test_all_waiters_go_on_if_a_result_cannot_be_stored(a, callers, refuser):
    a.namespaces.update(a.namespace, max_ttl=3600)
    first, rest = Work(object() if refuser == "client" else 1), Work("own")
    _, calls = crowd_behind(first, a, callers, rest, ttl=60 if refuser == "client" else 7200)
    first.finish()
    until(lambda: rest.runs == CALLERS)
    rest.finish()
    assert [call.result(30) for call in calls] == ["own"] * CALLERS


def test_waiters_take_a_stale_value_at_the_first_failure(a, callers, store):
    a.get_or_compute("k", lambda: "old", ttl=0.05, stale_if_error=60)
    wait_for_expiry(a, "k")
    first, rest = Work(KeyError()), Work("unused").finish()
    owner, calls = crowd_behind(first, a, callers, rest, stale_if_error=60)
    first.finish()
    assert ([call.result(30) for call in (owner, *calls)], rest.runs) == (["old"] * (CALLERS + 1), 0)
    assert background(a.get_or_compute, "k", lambda: "new", stale_if_error=60).result(10) == "new"


def test_failures_from_before_a_call_do_not_count(a, b, store):
    for _ in range(3):
        with pytest.raises(ZeroDivisionError):
            a.get_or_compute("k", lambda: 1 / 0)
    first = Work("shared")
    _, calls = crowd_behind(first, a, [a, a, b], never)
    first.finish()
    assert [call.result(30) for call in calls] == ["shared"] * 3


def test_invalidations_are_not_failures(a, b, store):
    work = Work("value")
    _, calls = crowd_behind(work, a, [a, b] * 4, work, tags=["t"])
    for runs in (2, 3, 4):
        b.invalidate(tag="t")
        until(lambda runs=runs: work.runs >= runs)
    work.finish()
    assert ([call.result(30) for call in calls], work.runs) == (["value"] * 8, 4)


async def test_cancellations_are_not_failures(site, namespace, store):
    owners, may_finish = asyncio.Queue(), asyncio.Event()

    async def work():
        owners.put_nowait(asyncio.current_task())
        await may_finish.wait()
        return "value"

    async with AsyncClient(site.a.address, namespace, fallback_after=10) as cache:
        calls = [asyncio.create_task(cache.get_or_compute("k", work)) for _ in range(10)]
        for _ in range(4):
            (owner := await owners.get()).cancel()
            calls.remove(owner)
        await owners.get()
        may_finish.set()
        assert (await asyncio.gather(*calls), owners.qsize()) == (["value"] * 6, 0)


async def test_tasks_that_fail_at_once_do_not_take_turns(site, namespace, store):
    async def fail():
        raise KeyError

    async with AsyncClient(site.a.address, namespace, fallback_after=10) as cache:
        releases, release = [], cache._connection.read
        cache._connection.read = lambda *call: releases.append(call) or release(*call)
        errors = await asyncio.gather(*(cache.get_or_compute("k", fail) for _ in range(200)), return_exceptions=True)
    assert ({type(error) for error in errors}, len(releases) <= 3) == ({KeyError}, True)


def test_batches_go_on_together(a, b):
    first, second, rest = Work(KeyError()), Work(KeyError()).finish(), threading.Barrier(3)
    works = iter([second] + [lambda: [rest.wait(30)] * 2] * 3)
    background(a.get_or_compute_many, ["p", "q"], lambda keys: first())
    first.wait_until_running()
    with waiters() as waiting:
        calls = [background(b.get_or_compute_many, ["p", "q"], lambda keys: next(works)()) for _ in range(4)]
        until(lambda: len(waiting) == 4)
    first.finish()
    assert sorted(call.result()["q"] for call in calls if not call.exception(60)) == [0, 1, 2]


def test_plain_stubs_that_only_end_their_streams_get_the_same_rule(site, namespace, store):
    stub, request = ComputeServiceStub(site.a.channel()), pb.ClaimRequest(namespace=namespace, keys=["k"])

    def verdict_of(stream):
        return next(response.verdicts[0] for response in stream if response.verdicts)

    owner = stub.Claim(request)
    assert verdict_of(owner).kind == pb.VERDICT_KIND_COMPUTE
    streams = [stub.Claim(request) for _ in range(5)]
    assert not any(next(stream).verdicts for stream in streams)
    verdicts = {background(verdict_of, stream): stream for stream in streams}
    owner.cancel()
    [heir] = until(lambda: [verdict for verdict in verdicts if verdict.done()])
    assert not heir.result().ends_waiting
    verdicts.pop(heir).cancel()
    rest = [verdict.result(10) for verdict in verdicts]
    assert {(verdict.kind, verdict.ends_waiting) for verdict in rest} == {(pb.VERDICT_KIND_COMPUTE, True)}
    assert sorted(verdict.unclaimed for verdict in rest) == [False, True, True, True]
    for stream in streams:
        stream.cancel()


@pytest.mark.long
def test_a_claim_that_lapses_counts_as_a_failure(fleet):
    server = fleet.server()
    hung, calls = Work("late"), []
    for namespace in ("default", "durable"):
        cache = server.client(namespace, fallback_after=10)
        cache.get_or_compute("k", lambda: "old", ttl=0.05, stale_if_error=60)
        wait_for_expiry(cache, "k")
        background(cache.get_or_compute, "k", hung, timeout=0.1)
        until(lambda: hung.runs > len(calls))
        calls.append(background(cache.get_or_compute, "k", lambda: "new", stale_if_error=60))
    assert [call.result(30) for call in calls] == ["old", "old"]


@pytest.mark.parametrize("leave", ["close", "drop"])
def test_a_reader_who_leaves_a_stream_is_no_failure(site, a, namespace, leave):
    @a.memoize(ttl=60)
    def chunks():
        yield from "ab"

    request = pb.ClaimRequest(namespace=namespace, keys=[chunks.key()])
    next(reader := chunks())
    waiter = ComputeServiceStub(site.b.channel()).Claim(request)
    assert not next(waiter).verdicts
    reader.close() if leave == "close" else (reader := None)
    responses = [next(waiter)]
    while not responses[-1].verdicts:
        responses.append(next(waiter))
    waiter.cancel()
    assert not any(count for response in responses for count in response.failures.values())


def test_a_claim_goes_to_a_waiter_at_its_timeout_and_not_when_it_lapses(fleet):
    cache, hangs = fleet.sidecar(fleet.server(lease=30)).client(), Work("late")
    owner = background(cache.get_or_compute, "k", hangs, timeout=0.1)
    hangs.wait_until_running()
    assert background(cache.get_or_compute, "k", lambda: "waiter's").result(30) == "waiter's"
    hangs.finish()
    assert (owner.result(), cache.get("k")) == ("late", "waiter's")


def test_a_sidecar_that_stops_lets_a_computation_finish(fleet):
    sidecar, work = fleet.sidecar(server := fleet.server(lease=10)), Work("result")
    owner = background(sidecar.client().get_or_compute_result, "k", work)
    work.wait_until_running()
    sidecar.child.process.send_signal(signal.SIGTERM)
    until(lambda: "draining" in sidecar.child.output())
    work.finish()
    assert (owner.result().stored, server.client().get("k")) == (True, "result")
