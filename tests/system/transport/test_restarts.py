"""A call waits for a sidecar that is starting or restarting, for as long as its own timeout."""

import asyncio
import itertools
import threading
import time
from concurrent.futures import wait

import pytest

from tests.support.command import warmside
from tests.support.waiting import background, until
from warmside import AsyncClient, Client, Unavailable

BEYOND_THE_RETRIES = 2.5
CALLS = {
    "get": (lambda cache: cache.get("k"), 1),
    "get_many": (lambda cache: cache.get_many(["k"]), {"k": 1}),
    "set": (lambda cache: bool(cache.set("other", 2)), True),
    "delete": (lambda cache: cache.delete("absent"), False),
    "increment": (lambda cache: cache.increment(f"n{id(cache)}"), 1),
    "lock": (lambda cache: cache.lock(f"job{id(cache)}").release(), None),
    "run_once": (lambda cache: cache.run_once(f"once{id(cache)}", lambda: 3), 3),
    "slot": (lambda cache: cache.acquire_slot("kim").granted, True),
    "watch": (lambda cache: cache.watch().close(), None),
    "subscribe": (lambda cache: cache.events.subscribe().close(), None),
    "open": (lambda cache: cache.files.open("film").read(), b"film"),
    "url": (lambda cache: "film" in cache.files.url("film"), True),
    "list_folder": (lambda cache: cache.files.list_folder().entries[0].path, "film"),
    "stream": (lambda cache: cache.files.stream("film", "lee").close(), None),
    "warm": (lambda cache: len(cache.files.warm("film")), 1),
    "put": (lambda cache: cache.files.put(f"objects/{id(cache)}", iter([b"ab"])).size, 2),
}


@pytest.mark.long
@pytest.mark.parametrize("absent", ["the sidecar", "its Link"])
def test_every_call_waits(fleet, absent):
    (fleet.origin / "film").write_bytes(b"film")
    server = fleet.server()
    proxy = fleet.proxy(server.port)
    sidecar = fleet.sidecar(proxy)
    server.client().set("k", 1)
    known, new = sidecar.client(timeout=30), sidecar.client(timeout=30)
    known.get("absent")
    sidecar.child.stop()
    if absent == "its Link":
        proxy.refusing = True
        sidecar.start()

    async def read_and_write():
        async with AsyncClient(sidecar.address, timeout=30) as cache:
            return (await asyncio.gather(cache.get("k"), cache.get("k"), cache.set("a", 1), cache.set("b", 1)))[:2]

    calls = {(name, cache): background(call, cache) for name, (call, _) in CALLS.items() for cache in (known, new)}
    gathered = background(asyncio.run, read_and_write())
    for cache in (known, new):
        assert background(cache.get_or_compute, "computed", lambda: 4).result(10) == 4
    wait([*calls.values(), gathered], 2 + BEYOND_THE_RETRIES)
    assert {name: call.exception() for (name, _), call in calls.items() if call.done()} == {}
    proxy.heal() if absent == "its Link" else sidecar.start()
    assert [call.result(30) for call in calls.values()] == [CALLS[name][1] for name, _ in calls]
    assert gathered.result(30) == [1, 1]


@pytest.mark.long
def test_no_call_fails_across_clean_restarts(fleet):
    sidecar, done = fleet.sidecar(fleet.server()), threading.Event()
    cache, counts = sidecar.client(timeout=30), dict.fromkeys(("set", "increment", "lock", "async"), 0)

    def keep_calling(name, call):
        while not done.is_set():
            call()
            counts[name] += 1

    async def keep_writing():
        async with AsyncClient(sidecar.address, timeout=30) as cache:
            while not done.is_set():
                await asyncio.gather(*(cache.set(key, 1) for key in "abcd"), cache.get("absent"))
                counts["async"] += 1

    callers = [
        background(keep_calling, "set", lambda: cache.set("k", 1)),
        background(keep_calling, "increment", lambda: cache.increment("n")),
        background(keep_calling, "lock", lambda: cache.lock("job").release()),
        background(asyncio.run, keep_writing()),
    ]

    def progress():
        before = dict(counts)
        until(lambda: any(each.done() for each in callers) or all(counts[name] > before[name] + 3 for name in counts))

    try:
        for pause in (BEYOND_THE_RETRIES, *itertools.repeat(0, 5)):
            progress()
            sidecar.child.stop()
            time.sleep(pause)
            sidecar.start()
        progress()
    finally:
        done.set()
    assert [each.exception(30) for each in callers] == [None] * 4
    assert cache.counters.get("n").count == counts["increment"]


async def test_a_write_that_leaves_before_the_sidecars_goodbye_is_read_is_sent_again(host, namespace):
    sidecar = host()
    async with AsyncClient(sidecar.address, namespace) as cache:
        await cache.set("k", 1)
        sidecar.child.stop()  # The event loop reads nothing meanwhile.
        sidecar.start()
        await cache.set("k", 2)
        assert await cache.get("k") == 2


def test_the_error_says_what_is_missing_when_the_time_is_up(fleet):
    proxy = fleet.proxy(1)
    proxy.refusing = True
    for address, message in (
        (fleet.folder, "no sidecar can be found"),
        (fleet.sidecar(proxy).address, "the sidecar has no server"),
    ):
        with Client(address, timeout=0.3) as cache:
            for call in (cache.get, cache.delete, cache.increment, cache.lock, cache.files.stat):
                with pytest.raises(Unavailable, match=message) as raised:
                    call("k")
                assert raised.type is Unavailable


def test_a_watch_that_waits_for_its_sidecar_can_be_closed(host):
    sidecar = host()
    changes = sidecar.client(timeout=100).watch()
    sidecar.child.stop()
    following = background(list, changes)
    assert not wait([following], 0.3).done
    changes.close()
    assert following.result(30) == []


@pytest.mark.long
def test_the_command_waits_only_if_it_is_given_a_timeout(host):
    sidecar = host()
    sidecar.child.stop()
    patient = background(warmside, "set", "k", "1", "--timeout", "60s", "--address", sidecar.address)
    assert "no sidecar can be found" in warmside("get", "k", "--address", sidecar.address).stderr.decode()
    assert not wait([patient], 1).done
    sidecar.start()
    assert patient.result(30).returncode == 0
