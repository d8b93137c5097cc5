"""What gathering calls and putting off work must not change, and what a large batch leaves on its host."""

import asyncio
import os
import random

import pytest

from tests.support.fleet import freeze, slow_down_entries, thaw
from tests.support.hosts import Host
from tests.support.waiting import until
from warmside import AsyncClient, InvalidArgument, Overloaded, Unavailable
from warmside.v1 import link_pb2 as link
from warmside.wire.limits import MAX_LINK_BYTES


def test_a_large_batch_leaves_confirmed_copies_on_its_host(fleet):
    server = fleet.server(lease=10)
    cache, other = (sidecar.client() for sidecar in fleet.sidecars(server, server))
    values = {f"k{number}": os.urandom(1024) for number in range(2 * MAX_LINK_BYTES // 1024)}
    cache.set_many(values)
    assert cache.stats().cache_size == len(values)
    freeze(server.child)
    entries = cache.get_entries(values)
    thaw(server.child)
    assert {key: (entry.value, entry.source) for key, entry in entries.items()} == {
        key: (value, "memory") for key, value in values.items()
    }
    other.set("k7", "new")
    assert cache.get("k7") == "new"


def test_an_idle_sidecar_saves_small_values_to_its_ssd(host, namespace):
    sidecar = host()
    cache, value = sidecar.client(namespace), os.urandom(100)
    cache.set("k", value)
    files = sidecar.settings["disk_dir"].rglob
    until(lambda: any(value in path.read_bytes() for path in files("*") if path.is_file()))
    assert cache.stats().tiers["disk"].cache_size == 1  # This waits for the commit.
    sidecar.child.kill()
    sidecar.start()
    entry = cache.get_entry("k")
    assert (entry.value, entry.source) == (value, "disk")


@pytest.mark.parametrize("seed", range(2))
async def test_each_task_reads_its_own_writes_in_a_crowd(site, namespace, store, seed):
    async def live(key, chance):
        expected = None
        for step in range(25):
            writer, reader = chance.choices(caches, k=2)
            if chance.random() < 0.3:
                assert await writer.delete(key) == (expected is not None)
                expected = None
            else:
                await writer.set(key, expected := f"{key} {step} " * chance.choice((1, 1, 1, 5000, 20_000)))
            assert await reader.get(key) == expected

    async with (
        AsyncClient(site.a.address, namespace, timeout=30) as a,
        AsyncClient(site.b.address, namespace, timeout=30) as b,
        AsyncClient(site.first.address, namespace, timeout=30) as direct,
    ):
        caches = [a, b, direct]
        await asyncio.gather(*(live(f"k{number}", random.Random(100 * seed + number)) for number in range(24)))


async def test_a_write_that_is_cancelled_before_its_batch_leaves_is_not_sent(site, b, namespace):
    async with AsyncClient(site.a.address, namespace) as cache:
        await cache.set("connects", 1)
        writes = {key: asyncio.create_task(cache.set(key, key)) for key in "abcde"}
        await asyncio.sleep(0)
        writes.pop("c").cancel()
        assert all(await asyncio.gather(*writes.values()))
    assert b.get_many(list("abcde")) == {key: key for key in writes}


async def test_every_call_of_a_batch_ends_when_the_sidecar_is_frozen(host, namespace):
    sidecar = host()
    async with AsyncClient(sidecar.address, namespace, timeout=2) as cache:
        await cache.set("connects", 1)
        freeze(sidecar.child)
        calls = [call for key in "abcd" for call in (cache.get(key), cache.set(key, 1))]
        outcomes = await asyncio.gather(*calls, return_exceptions=True)
        thaw(sidecar.child)
    assert [type(outcome).__name__ for outcome in outcomes] == ["Unavailable", "OutcomeUnknown"] * 4


LATER_WRITES = {
    "set": (lambda cache: cache.set("k", "later"), "later"),
    "large set": (lambda cache: cache.set("k", "later" * 8000), "later" * 8000),
    "set_many": (lambda cache: cache.set_many({"k": "later"}), "later"),
    "delete": (lambda cache: cache.delete("k"), None),
    "delete_many": (lambda cache: cache.delete_many(["k"]), None),
    "invalidate": (lambda cache: cache.invalidate(tag="t"), None),
    "prefix": (lambda cache: cache.invalidate(prefix="k"), None),
    "clear": (lambda cache: cache.clear(), None),
}


@pytest.mark.parametrize("later", LATER_WRITES)
@pytest.mark.parametrize("is_cancelled", [False, True])
async def test_a_gathered_write_does_not_land_on_a_later_one(site, namespace, later, is_cancelled):
    write, expected = LATER_WRITES[later]
    async with AsyncClient(site.a.address, namespace, timeout=30) as cache:
        await cache.namespaces.update(namespace, max_ttl=1000)
        for iterations in range(1, 6):
            others = [cache.set("leads", 1), cache.set("refused", 1, ttl=2000)]
            tasks = [asyncio.create_task(each) for each in (*others, cache.set("k", "earlier", tags=["t"]))]
            for _ in range(iterations):
                await asyncio.sleep(0)
            if is_cancelled:
                tasks[-1].cancel()
            await write(cache)
            _, refusal, _ = await asyncio.gather(*tasks, return_exceptions=True)
            assert (await cache.get("k"), type(refusal)) == (expected, InvalidArgument)


async def test_batches_with_tags_in_any_order_do_not_deadlock(fleet):
    sidecar, chance = fleet.sidecar(fleet.server(lease=10)), random.Random(1)
    deadlocks = fleet.postgres.child.log.read_text().count("deadlock detected")
    async with AsyncClient(sidecar.address, "durable", timeout=30) as cache:
        for turn in range(8):
            tags = {f"{turn}-{number}": chance.sample([f"{turn}-{n}" for n in range(20)], 2) for number in range(200)}
            await asyncio.gather(*(cache.set(key, 1, tags=its) for key, its in tags.items()))
        await cache.invalidate(tag="7-0")
        assert set(await cache.get_many(tags)) == {key for key, its in tags.items() if "7-0" not in its}
    assert fleet.postgres.child.log.read_text().count("deadlock detected") == deadlocks


async def test_a_delete_waits_for_a_cancelled_write_that_is_slow_to_commit(site, namespace, store):
    slow_to_hash = [number / 7 for number in range(1200)]
    async with AsyncClient(site.a.address, namespace, timeout=30) as cache:
        await cache.set("connects", 1)
        for _ in range(5):
            tasks = [asyncio.create_task(cache.set(key, slow_to_hash)) for key in ("leads", "other", "k")]
            for _ in range(3):
                await asyncio.sleep(0)
            tasks.pop().cancel()
            await cache.delete("k")
            await asyncio.gather(*tasks)
            assert await cache.get("k") is None


def scripts_run(fleet):
    return fleet.redis.info("commandstats")["cmdstat_evalsha"]["calls"]


async def commit_apart(server, operation, items):
    """Each is a request of its own, as if from another host."""
    await (host := Host(server.address, 0)).leased.wait()
    replies = await asyncio.gather(*(host.ask(commit={"operation": operation, "items": [item]}) for item in items))
    await host.leave()
    return [reply.committed for reply in replies]


@pytest.mark.parametrize("durable", [False, True])
async def test_a_server_merges_the_requests_of_its_sidecars_and_each_keeps_its_own_answer(fleet, durable):
    server = fleet.server(lease=10)
    server.client().namespaces.update("default", durable=durable)
    server.client().set("loads the script", 1)
    values = {f"k{number}": bytes(number) for number in range(200)} | {"large": os.urandom(2 * MAX_LINK_BYTES)}
    items = [{"key": key, "value": {"data": value}} for key, value in values.items()]
    before = 0 if durable else scripts_run(fleet)
    responses = await commit_apart(server, link.OPERATION_SET, items)
    assert [response.outcomes[0].entry.key for response in responses] == list(values)
    if durable:
        assert fleet.sql("SELECT count(DISTINCT xmin::text) FROM warmside.entries")[0][0] < len(values) / 2
    else:
        assert scripts_run(fleet) - before < len(values) / 2
    async with AsyncClient(fleet.sidecar(server).address) as reader:
        keys = random.Random(1).sample(list(values), len(values))
        found = await asyncio.gather(*(reader.get_many([key, f"no {key}"]) for key in keys))
    assert found == [{key: values[key]} for key in keys]
    responses = await commit_apart(server, link.OPERATION_DELETE, [{"key": f"k{number}"} for number in range(190, 210)])
    assert [response.outcomes[0].applied for response in responses] == [True] * 10 + [False] * 10


@pytest.mark.long
@pytest.mark.parametrize("operation", ["set", "delete"])
async def test_a_batch_that_is_too_slow_for_postgres_keeps_what_it_has_done_and_refuses_the_rest(fleet, operation):
    server, keys = fleet.server(lease=10), [f"k{number}" for number in range(32)]
    server.client().namespaces.update("default", durable=True)
    server.client().set_many(dict.fromkeys(keys, "old"))
    slow_down_entries(fleet, seconds=0.1)
    async with AsyncClient(fleet.sidecar(server).address) as cache:
        await cache.get("connects")
        writes = (cache.set(key, "new") if operation == "set" else cache.delete(key) for key in keys)
        outcomes = dict(zip(keys, await asyncio.gather(*writes, return_exceptions=True), strict=True))
    refused = [key for key, outcome in outcomes.items() if isinstance(outcome, Overloaded)]
    assert [outcome for outcome in outcomes.values() if isinstance(outcome, Unavailable)] == []
    assert 0 < len(refused) < len(keys) - 1
    assert [key for key, value in server.client().get_many(keys).items() if value == "old"] == refused


def test_a_computation_takes_two_scripts_and_its_first_read_elsewhere_one(fleet):
    server = fleet.server(lease=10)
    cache, other = (sidecar.client() for sidecar in fleet.sidecars(server, server))
    cache.get_or_compute("loads the scripts", lambda: 0)
    cache.get_or_compute("and uses them", lambda: 0)
    before = scripts_run(fleet)
    assert cache.get_or_compute("k", lambda: 1) == 1
    assert scripts_run(fleet) - before == 2
    assert other.get_or_compute("k", lambda: 2) == 1
    assert scripts_run(fleet) - before == 3
