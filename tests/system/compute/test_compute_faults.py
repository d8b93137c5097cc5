"""Computations while parts of the cache fail: they run once if they can, and always return."""

import time

import pytest

from tests.support.fleet import LEASE, freeze, thaw
from tests.support.waiting import background, until
from tests.support.work import Work, never, waiters
from warmside import AsyncClient, Client, InvalidArgument, NotStoredWarning

CLAIM_SECONDS = 2 * LEASE + 2


def test_a_computation_outlasts_its_claim_and_its_server(fleet):
    first, second = fleet.servers({}, {})
    computing, waiting_host = fleet.sidecars([first, second], [first, second])
    works, calls = {"default": Work("slow"), "durable": Work("slow")}, []
    with waiters() as waiting:
        for namespace, work in works.items():
            calls.append(background(computing.client(namespace, fallback_after=5).get_or_compute, "k", work))
            work.wait_until_running()
            calls += [background(waiting_host.client(namespace).get_or_compute, "k", work) for _ in range(3)]
        until(lambda: len(waiting) == 6)
    freeze(first.child)
    long_enough = time.monotonic() + 1.5 * CLAIM_SECONDS
    until(lambda: time.monotonic() > long_enough)
    for work in works.values():
        work.finish()
    assert [call.result(30) for call in calls] == ["slow"] * 8
    assert [work.runs for work in works.values()] == [1, 1]


def test_a_waiter_takes_over_from_a_dead_host_and_from_a_caller_that_hangs(fleet):
    server = fleet.server()
    doomed, survivor = fleet.sidecars(server, server)
    lost, hung, cache = Work("lost"), Work("hung"), survivor.client("durable", fallback_after=10)
    lost_call = background(doomed.client().get_or_compute, "k", lost)
    hung_call = background(cache.get_or_compute_result, "k", hung, timeout=0.1)
    for work in (lost, hung):
        work.wait_until_running()
    doomed.child.kill()
    takeovers = [background(client.get_or_compute, "k", lambda: "new") for client in (survivor.client(), cache)]
    assert [takeover.result(30) for takeover in takeovers] == ["new", "new"]

    hung.finish()
    assert (hung_call.result(30).stored, cache.get("k")) == (False, "new")
    with pytest.warns(NotStoredWarning):  # noqa: PT031
        lost.finish()
        assert lost_call.result(30) == "lost"


def test_every_outage_falls_back_and_caching_resumes(fleet):
    server = fleet.server()
    sidecar = fleet.sidecar(server)
    cache = sidecar.client(fallback_after=1, timeout=100)
    outages = {
        "sidecar frozen": (lambda: freeze(sidecar.child), lambda: thaw(sidecar.child)),
        "sidecar absent": (lambda: sidecar.child.stop(), sidecar.start),
        "server down": (lambda: server.child.stop(), server.start),
        "redis frozen": (lambda: freeze(fleet.valkey.child), lambda: thaw(fleet.valkey.child)),
    }
    for name, (begin, end) in outages.items():
        assert cache.get_or_compute_result(f"before {name}", lambda: 1).stored
        begin()
        # A second deadline for each of these would take longer than the test may.
        results = [
            cache.get_or_compute_result(f"{name} {number}", lambda number=number: number) for number in range(500)
        ]
        assert [(result.value, result.cached) for result in results] == [(number, False) for number in range(500)]
        assert cache.get_or_compute_many(["p", "q"], lambda missing: missing) == {"p": "p", "q": "q"}
        if name == "redis frozen":
            assert cache.get_or_compute_result(f"before {name}", never).source == "memory"
        end()
        until(lambda name=name: cache.get_or_compute_result(f"after {name}", lambda: 1).cached)


def test_a_waiter_whose_sidecar_freezes_computes_by_itself(site, a, namespace):
    sidecar, work = site.sidecar(site.first), Work("never seen")
    holder = background(a.get_or_compute, "k", work)
    work.wait_until_running()
    with waiters() as waiting:
        waiter = background(sidecar.client(namespace).get_or_compute, "k", lambda: "own")
        until(lambda: waiting)
    freeze(sidecar.child)
    assert waiter.result(30) == "own"
    sidecar.child.stop()
    work.finish()
    holder.result(30)


async def test_the_async_client_falls_back_and_resumes(site, namespace):
    sidecar = site.sidecar(site.first)
    async with AsyncClient(sidecar.address, namespace, fallback_after=0.5) as cache:

        async def work():
            return "value"

        freeze(sidecar.child)
        assert [await cache.get_or_compute("k", work) for _ in range(500)] == ["value"] * 500
        thaw(sidecar.child)
        while not (await cache.get_or_compute_result("k", work)).cached:
            await cache.stats()
    sidecar.child.stop()


def test_the_functions_own_errors_are_never_taken_for_the_caches(a, tmp_path):
    nowhere = Client(tmp_path, timeout=0.1)
    for cache in (a, nowhere):
        runs = []
        with pytest.raises(Exception, match="no sidecar"):
            cache.get_or_compute("k", lambda runs=runs: runs.append(1) or nowhere.get("k"))
        assert runs == [1]
    assert a.get_or_compute_result("k", lambda: 1).stored


def test_the_cache_can_be_switched_off(site, a, namespace, monkeypatch):
    a.set("k", "cached")
    monkeypatch.setenv("WARMSIDE_ENABLED", "False")
    cache = site.a.client(namespace)
    assert cache.get_or_compute("k", lambda: "computed") == "computed"
    assert cache.get_or_compute_many(["k", "j"], lambda missing: missing) == {"k": "k", "j": "j"}
    assert cache.memoize(name="double")(lambda number: 2 * number)(4) == 8
    assert (list(a.iter_keys()), a.stats().total_requests) == (["k"], 0)
    monkeypatch.setenv("WARMSIDE_ENABLED", "flase")
    with pytest.raises(InvalidArgument, match="WARMSIDE_ENABLED"):
        Client()
