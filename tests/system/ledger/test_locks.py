"""Locks and fenced writes."""

import asyncio
import json
import multiprocessing
import sys
import threading
from datetime import timedelta
from functools import partial

import pytest

from tests.support.command import complaint, output, printed_json
from tests.support.fleet import freeze, thaw
from tests.support.waiting import background, together, until
from warmside import AsyncClient, Conflict, InvalidArgument, Item, LockLost, Unavailable


def waiting(fleet, namespace):
    return fleet.sql("SELECT count(*) FROM warmside.lock_waiters WHERE namespace = $1", namespace)[0][0]


def test_a_lease_and_who_may_end_it(a, b):
    lock = a.locks.acquire("job\0'", owner="kim")
    assert (lock.key, lock.owner, lock.ttl) == ("job\0'", "kim", 15)
    assert abs(lock.expires_at - lock.acquired_at - timedelta(seconds=15)) < timedelta(seconds=1)
    assert b.locks.get(lock.key) == lock
    with pytest.raises(Conflict, match="kim"):
        b.lock(lock.key, owner="kim")
    for owner, token in (("lee", lock.token), ("kim", lock.token + 1)):
        assert not b.locks.release(lock.key, owner, token)
        with pytest.raises(LockLost):
            b.locks.renew(lock.key, owner, token)
    renewed = b.locks.renew(lock.key, "kim", lock.token, ttl=60)
    assert (renewed.token, renewed.acquired_at, renewed.ttl) == (lock.token, lock.acquired_at, 60)
    assert b.locks.release(lock.key, "kim", lock.token)
    assert a.locks.get(lock.key) is None
    assert a.locks.acquire(lock.key).token > lock.token


@pytest.mark.parametrize("bad", [{"ttl": 0.99}, {"ttl": 86401}, {"ttl": "1"}, {"wait": -1}, {"owner": ""}])
def test_bad_terms(a, bad):
    with pytest.raises(InvalidArgument):
        a.lock("job", **bad)


def test_a_lease_that_nobody_renews_passes_to_the_waiter(a, b):
    first = a.locks.acquire("job", ttl=1)
    second = b.locks.acquire("job", wait=20)
    assert (second.token > first.token, second.acquired_at >= first.expires_at) == (True, True)
    assert not a.locks.release("job", first.owner, first.token)
    assert b.locks.get("job") == second


def test_the_context_manager_renews(a, b):
    with a.lock("job", ttl=2) as lease:
        until(lambda: b.locks.get("job").expires_at > lease.acquired_at + timedelta(seconds=4.5))
        with pytest.raises(Conflict):
            b.lock("job", wait=0.1)
        lease.check()
    assert b.locks.get("job") is None
    with pytest.raises(LockLost, match="released"):
        lease.check()


def test_waiters_are_served_in_order_and_nobody_barges(site, a, b, namespace):
    order = []

    def take(cache, number):
        with cache.lock("job", wait=60) as lease:
            order.append((number, lease.token))

    with a.lock("job"):
        waiters = []
        for number in range(8):
            waiters.append(background(take, (a, b)[number % 2], number))
            until(lambda: waiting(site, namespace) == len(waiters))
        with pytest.raises(Conflict):
            b.lock("job", wait=0.05)
    until(lambda: _tries(b) is not None)
    assert [waiter.result(30) for waiter in waiters] == [None] * 8
    assert order == sorted(order, key=lambda taken: taken[1]) == sorted(order)
    assert a.locks.get("job").token > order[-1][1]


def _tries(cache):
    try:
        return cache.locks.acquire("job")
    except Conflict:
        return None


async def test_a_waiter_that_is_cancelled_leaves_the_queue(site, namespace):
    async with AsyncClient(site.a.address, namespace) as cache:
        async with cache.lock("job"):
            waiter = asyncio.ensure_future(cache.lock("job", wait=60))
            await asyncio.to_thread(until, lambda: waiting(site, namespace))
            waiter.cancel()
            await asyncio.to_thread(until, lambda: not waiting(site, namespace))
        assert await cache.locks.get("job") is None


def test_racing_holders_never_overlap(a, b):
    inside, tokens = threading.Lock(), []

    def work(cache):
        for _ in range(8):
            with cache.lock("job", wait=60) as lease:
                assert inside.acquire(blocking=False)
                tokens.append(cache.locks.get("job").token)
                assert tokens[-1] == lease.token
                inside.release()

    together([partial(work, cache) for cache in (a, b) * 4])
    assert tokens == sorted(set(tokens))
    assert len(tokens) == 64


def test_a_holder_is_told_when_its_lock_is_taken_away(a, b):
    told = threading.Event()
    for wait_for_news in (True, False):
        lease = a.lock("job", ttl=1 if wait_for_news else 60, on_lost=told.set)
        b.locks.release("job", lease.owner, lease.token)
        assert not wait_for_news or (told.wait(30) and lease.lost)
        with pytest.raises(LockLost), lease:
            pass


def test_a_holder_that_is_cut_off_knows_before_anybody_else_has_the_lock(fleet):
    server = fleet.server()
    sidecar, told = fleet.sidecar(server), threading.Event()
    lease = sidecar.client().lock("job", ttl=1, on_lost=told.set)
    freeze(sidecar.child)
    server.client().locks.acquire("job", wait=20)
    assert lease.lost
    assert told.wait(30)
    thaw(sidecar.child)
    with pytest.raises(ZeroDivisionError), lease:  # The block's own error is the one to see.
        raise ZeroDivisionError
    server.child.stop()
    for call in (
        partial(sidecar.client(timeout=0.5).lock, "other"),
        partial(server.client(timeout=0.5).increment, "n"),
    ):
        with pytest.raises(Unavailable):
            call()


def test_a_closed_client_renews_nothing(a, b):
    lease = a.lock("job", ttl=1)
    a.close()
    b.locks.acquire("job", wait=20)
    assert lease.lost


def test_a_forked_child_leaves_its_parents_lock_alone(a):
    with a.lock("job") as lease:
        child = multiprocessing.get_context("fork").Process(target=lease.release)
        child.start()
        child.join()
        assert (child.exitcode, a.locks.get("job").token) == (0, lease.token)


WRITES = {
    "set": lambda cache, **fence: cache.set("k", "new", **fence),
    "large": lambda cache, **fence: cache.set("k", "new" * 100_000, **fence),
    "add": lambda cache, **fence: cache.add("j", "new", **fence),
    "compare": lambda cache, **fence: cache.compare_and_set("j", "new", 0, **fence),
    "many": lambda cache, **fence: cache.set_many({"j": 1, "k": 2}, **fence),
    "items": lambda cache, **fence: cache.set_items([Item("j", 1)], **fence),
    "delete": lambda cache, **fence: cache.delete("k", **fence),
    "touch": lambda cache, **fence: cache.touch("k", expires_at=1, **fence),
    "invalidate": lambda cache, **fence: cache.invalidate("t", **fence),
    "clear": lambda cache, **fence: cache.clear(**fence),
}


def test_a_write_with_an_outdated_token_is_refused(site, a, b, namespace):
    with b.lock("job") as old, pytest.raises(InvalidArgument, match="durable"):
        a.set("k", "volatile", fence=old)
    a.namespaces.update(namespace, durable=True)
    lapsed = b.locks.acquire("other")
    site.sql("UPDATE warmside.locks SET expires_at = now() WHERE token = $1", lapsed.token)
    with b.lock("job") as current:
        for write in WRITES.values():
            a.clear()
            a.set("k", "old", tags=["t"])
            for cache, fence in ((a, old), (site.second.client(namespace), lapsed.token)):
                with pytest.raises(LockLost, match="outdated"):
                    write(cache, fence=fence)
            assert b.get_many(["j", "k"]) == {"k": "old"}
            write(a, fence=current)
            assert b.get_many(["j", "k"]) != {"k": "old"}
    with pytest.raises(LockLost):
        a.invalidate("never used", fence=current)


def test_the_lock_commands(command, a):
    lock = printed_json(command("lock", "acquire", "job", "--owner=kim", "--ttl=1m", "--json"))
    holder = "--owner=kim", f"--token={lock['token']}"
    assert "kim" in complaint(command("lock", "run", "job", "--", "true"), 4)
    assert printed_json(command("lock", "renew", "job", *holder, "--json"))["ttl"] == 60
    assert "kim" in output(command("lock", "get", "job"))
    output(command("lock", "release", "job", *holder))
    assert "outdated" in complaint(command("set", "k", "v", "-n", "durable", f"--fence={lock['token']}"), 4)
    ran = command("lock", "run", "job", "--", "sh", "-c", "echo $WARMSIDE_FENCING_TOKEN; exit 7")
    assert (json.loads(ran.stdout) > lock["token"], ran.returncode, a.locks.get("job")) == (True, 7, None)

    sleeper = background(
        command, "lock", "run", "job", "--ttl=1", "--", sys.executable, "-c", "import time; time.sleep(99)"
    )
    held = until(lambda: a.locks.get("job"))
    a.locks.release("job", held.owner, held.token)
    assert "lost" in complaint(sleeper.result(60), 4)
