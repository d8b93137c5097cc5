"""The other suites mostly use `Client`. Here its source, `AsyncClient`, does each kind of work on a real loop."""

import asyncio
import hashlib
import os
from datetime import datetime

import pytest

from warmside import AsyncClient, Conflict, InvalidArgument, Item, LimitReached, NotFound, RequestMismatch


@pytest.fixture
async def cache(site, namespace):
    async with AsyncClient(site.a.address, namespace, fallback_after=10) as client:
        yield client


async def test_batches_conditions_and_listings(cache, store, b):
    versions = await cache.set_many({"a": 1, "b": 2}, tags=["t"])
    assert await cache.add_many({"b": 0, "c": 3}) == {"b": False, "c": True}
    assert await cache.set_items([Item("c", 0), Item("d", 4)], if_absent=True) == [False, True]
    assert not await cache.add("a", 0)
    await cache.compare_and_set("a", 10, versions["a"], tags=[])
    with pytest.raises(Conflict):
        await cache.compare_and_set("a", 11, versions["a"])
    everything = {"a": 10, "b": 2, "c": 3, "d": 4}
    for _ in ("from the store", "from memory"):
        assert await cache.get_many([*everything, "absent"]) == everything
        assert (await cache.get_entries(["b", "absent"]))["b"].version == versions["b"]
    assert [key async for key in cache.iter_keys()] == list(everything)
    assert {entry.key: entry.value async for entry in cache.iter_entries()} == everything
    assert (await cache.touch("a", 100), await cache.touch_many(["c", "absent"], 100)) == (True, 1)
    await cache.invalidate("t")
    assert (await cache.delete("a"), await cache.delete_many(["c", "absent"])) == (True, 1)
    assert b.get_many(everything) == {"d": 4}
    assert (await cache.stats()).hits > 0
    await cache.clear()
    assert await cache.get_entry("d") is None


async def test_policies_and_hit_counts(cache, namespace):
    policy = await cache.namespaces.update(namespace, durable=True, default_ttl=50, max_ttl=100)
    assert policy == await cache.namespaces.get(namespace)
    assert policy in await cache.namespaces.list()
    await cache.set("k", "v")
    assert (await cache.get_entry("k")).ttl == 50
    assert await cache.hit_count("k") == 1
    assert [(count.key, count.hits) for count in await cache.most_used()] == [("k", 1)]


async def test_a_batch_computes_only_its_misses(cache, site, namespace):
    asked = []

    async def lengths(keys):
        asked.append(keys)
        return {key: len(key) for key in keys if key != "left out"}

    assert await cache.get_or_compute_many(["a"], lengths) == {"a": 1}
    assert await cache.get_or_compute_many(["a", "bb", "left out"], lengths) == {"a": 1, "bb": 2}
    async with AsyncClient(site.a.address, namespace, enabled=False) as disabled:
        assert await disabled.get_or_compute_many(["a"], lengths) == {"a": 1}
        assert await disabled.get_or_compute("a", lambda: "anew") == "anew"
    assert asked == [["a"], ["bb", "left out"], ["a"]]


async def test_a_stale_value_is_served_while_a_task_refreshes_it(cache):
    runs, may_finish = [], asyncio.Event()

    async def compute():
        runs.append(None)
        if len(runs) > 1:
            await may_finish.wait()
        return len(runs)

    result = None
    while not (result and result.stale):
        result = await cache.get_or_compute_result("k", compute, 0.05, stale_while_revalidate=600)
    assert result.value == 1
    may_finish.set()
    await cache.close()  # It waits for the refresh.
    assert await cache.get_or_compute("k", compute, 600, stale_while_revalidate=600) == 2


async def test_records(cache):
    records = cache.idempotency
    assert await records.get("k") is None
    assert await records.release(await records.reserve("k"))
    reservation = await records.reserve("k", request={"n": 1})
    await records.renew(reservation)
    assert (await records.finalize(reservation, "first")).response == "first"
    assert (await records.finalize(reservation, "second")).response == "first"
    replay = await records.reserve("k", request={"n": 1})
    assert (replay.replayed, (await records.finalize(replay, "third")).response) == (True, "first")
    assert not await records.release(replay)
    with pytest.raises(RequestMismatch):
        await records.reserve("k", request={"n": 2})
    assert await records.lapsed() == []


async def test_work_that_fails_frees_its_key_and_is_refunded(cache):
    async def fail():
        async with cache.counters.charge("quota", limit=1):
            raise KeyError

    with pytest.raises(KeyError):
        await cache.run_once("k", fail)
    for _ in range(2):
        assert await cache.run_once("k", lambda: cache.increment("quota", limit=1)) == 1
    with pytest.raises(LimitReached):
        await cache.increment("quota", limit=1)
    await cache.counters.reset("quota")
    assert await cache.increment("quota", limit=1) == 1


async def test_locks_by_hand(cache):
    lock = await cache.locks.acquire("k", owner="me")
    with pytest.raises(Conflict):
        await cache.locks.acquire("k", owner="another")
    assert (await cache.locks.renew("k", "me", lock.token, ttl=60)).token == (await cache.locks.get("k")).token
    assert await cache.locks.release("k", "me", lock.token)
    assert await cache.locks.get("k") is None


async def test_a_file_seeks_as_a_local_one_does(cache, put, namespace):
    content = os.urandom(3 << 20)
    path = put("film", content)
    async with cache.files.open(path) as file:
        assert (await file.peek(1))[:1] == await file.read1(1) == content[:1]
        for offset, whence, place in ((-5, os.SEEK_END, len(content) - 5), (7, os.SEEK_SET, 7), (3, os.SEEK_CUR, 15)):
            assert await file.seek(offset, whence) == file.tell() == place
            assert await file.read(5) == content[place : place + 5]
        with pytest.raises(OSError, match="before the start"):
            await file.seek(-1)
        with pytest.raises(InvalidArgument, match="whence"):
            await file.seek(0, 9)
        assert await file.read() == content[20:]
        assert await file.read(1) == b""
    with pytest.raises(ValueError, match="closed"):
        await file.read(1)
    assert [entry.path async for entry in cache.files.iter_folder(namespace)] == [path]


async def test_an_object_is_stored_from_each_kind_of_source(cache, put, namespace, tmp_path):
    async def pieces():
        yield b"con"
        yield b"tent"

    (tmp_path / "source").write_bytes(b"content")
    with (tmp_path / "source").open("rb") as opened:
        for number, source in enumerate((b"content", tmp_path / "source", opened, [b"con", b"tent"], pieces())):
            await cache.files.put(path := f"{namespace}/{number}", source)
            assert (await cache.files.describe(path)).sha256 == hashlib.sha256(b"content").hexdigest()
    assert await cache.files.delete(path)
    with pytest.raises(NotFound):
        await cache.files.stat(path)


async def test_a_waiter_hears_its_place_and_then_gets_the_slot(fleet):
    async with AsyncClient(fleet.server(max_streams=1, lease=10).address) as cache:
        assert (await cache.acquire_slot("first")).granted
        assert (await cache.acquire_slot("second", wait=0.1)).position == 1
        places = asyncio.Queue()
        waiter = asyncio.create_task(cache.acquire_slot("second", wait=60, on_queued=places.put_nowait))
        assert await places.get() == 1
        assert await cache.release_slot("first")
        assert (await waiter).granted
        assert (await cache.renew_slot("second")).granted


MISTAKES = {
    "time zone": lambda cache: cache.set("k", 1, expires_at=datetime(2100, 1, 1)),
    "twice": lambda cache: cache.set_items([Item("k", 1), Item("k", 2)]),
    "mapping": lambda cache: cache.set_many([1]),
    "True or False": lambda cache: cache.namespaces.update("n", durable="yes"),
    "on_lapse": lambda cache: cache.idempotency.reserve("k", on_lapse="ignore"),
    "release=True": lambda cache: cache.idempotency.resolve("k"),
    "without bytes": lambda cache: cache.events.publish("played", "film", cover=b"x"),
    "store_if": lambda cache: cache.get_or_compute("k", int, store_if=True),
}


@pytest.mark.parametrize("words", MISTAKES)
async def test_both_clients_explain_a_mistake(cache, a, words):
    with pytest.raises(InvalidArgument, match=words):
        MISTAKES[words](a)
    with pytest.raises(InvalidArgument, match=words):
        await MISTAKES[words](cache)
