"""No stale read, and nothing durable lost, while processes freeze, die and come back."""

import asyncio
import itertools
import shutil
import threading
import time
from functools import partial

import pytest

from tests.support.fleet import LEASE, Fleet, freeze, kill_tree, thaw
from tests.support.waiting import background, together, until
from warmside import AsyncClient, OutcomeUnknown, Unavailable
from warmside._local.shared_memory import MappedTable
from warmside_cli.local.engines import Postgres


def shared_memory(sidecar, namespace="default"):
    """What an app would read with no call at all."""
    return MappedTable(sidecar.address, namespace).find


def holding(sidecar, key, value, namespace="default"):
    cache = sidecar.client(namespace)
    until(lambda: cache.get(key) == value and cache.get_entry(key).source == "memory")
    return cache


@pytest.mark.parametrize("fault", [freeze, lambda child: child.kill()], ids=["frozen", "killed"])
def test_the_apps_of_a_lost_sidecar_stop_reading_before_a_write_returns(fleet, fault):
    first, second = fleet.servers({}, {}, lease=3)
    sidecar, writer = fleet.sidecar(first), second.client(timeout=5.5)
    writer.set("k", "old")
    reader, find = holding(sidecar, "k", "old"), shared_memory(sidecar)

    fault(sidecar.child)
    assert reader.get("k") == "old"
    write = background(writer.set, "k", "new")
    while not write.done():
        find("k")
    write.result()
    assert find("k") is None

    thaw(sidecar.child) if fault is freeze else sidecar.start()
    assert reader.get("k") == "new"
    until(lambda: reader.get_entry("k").source == "memory")


def test_a_write_waits_only_for_hosts_that_hold_the_key(fleet):
    server = fleet.server(lease=30)
    bystander, leaver = fleet.sidecars(server, server, memory_entries=1, disk=0)
    writer = server.client(timeout=10)
    writer.set_many({"evicted": 1, "held": 1, "left": 1})
    holding(leaver, "left", 1)
    find = shared_memory(leaver)
    leaver.child.stop()
    assert find("left") is None
    cache = holding(bystander, "evicted", 1)
    assert (cache.get("missed"), cache.get("held"), cache.get("flushes the notices")) == (None, 1, None)
    setter, deleter = server.client(timeout=0.5), server.client(timeout=0.5)
    until(lambda: setter.get("held") == deleter.get("held") == 1)

    freeze(bystander.child)
    writer.set_many({"never read": 2, "evicted": 2, "left": 2})
    with pytest.raises(OutcomeUnknown):
        setter.set("held", 2)
    with pytest.raises(OutcomeUnknown):  # The holder has still not answered, so this one must wait too.
        deleter.delete("held")
    with pytest.raises(OutcomeUnknown):  # It remembers that the key is absent.
        setter.set("missed", 2)


@pytest.mark.parametrize("fault", [freeze, lambda child: child.kill()], ids=["frozen", "killed"])
def test_a_sidecar_fails_over_from_a_lost_server(fleet, fault):
    first, second = fleet.servers({}, {})
    sidecar, writer = fleet.sidecar([first, second]), second.client(timeout=2 * LEASE + 1)
    writer.set("k", "old")
    reader = holding(sidecar, "k", "old")
    watch = reader.watch()

    fault(first.child)
    writer.set("k", "new")
    assert reader.get("k") == "new"
    assert next(watch).kind == "missed"
    reader.set("k", "newer")
    assert writer.get("k") == "newer"
    assert next(event for event in watch if event.kind != "missed").key == "k"

    thaw(first.child) if fault is freeze else first.start()
    until(lambda: first.client().set("k", "newest"))
    assert reader.get("k") == "newest"


def test_a_server_that_leaves_cleanly_delays_nobody(fleet):
    first, second = fleet.servers({}, {}, lease=30)
    sidecar, writer = fleet.sidecar([first, second]), second.client(timeout=10)
    writer.set("k", "old")
    reader = holding(sidecar, "k", "old")
    first.child.stop()
    assert first.child.process.returncode == 0
    writer.set("k", "new")
    assert reader.get("k") == "new"


def test_a_new_server_at_an_old_address_does_not_answer_for_the_dead(fleet):
    first, second = fleet.servers({"lease": 5}, {"lease": 5})
    sidecar, writer = fleet.sidecar(first), second.client()
    writer.set("k", "old")
    holding(sidecar, "k", "old")
    find = shared_memory(sidecar)
    freeze(sidecar.child)
    first.child.kill()
    first.launch()
    writer.set("k", "new")
    assert find("k") is None


def test_a_server_that_others_cannot_reach_fails_their_writes_and_catches_up(fleet):
    first = fleet.server()
    proxy = fleet.proxy(first.port)
    first.child.stop()
    first.start(advertise=proxy.address)
    writer = fleet.server().client()
    writer.set("k", "old")
    reader = holding(fleet.sidecar(first), "k", "old")
    proxy.refusing = True
    proxy.cut()
    with pytest.raises(OutcomeUnknown, match="did not confirm"):
        writer.set("k", "new")
    proxy.refusing = False
    until(lambda: reader.get("k") == "new")


def test_redis_restarted_from_an_old_snapshot_brings_nothing_back(fleet):
    first, second = fleet.servers({}, {})
    sidecar = fleet.sidecar(first)
    writer, durable = second.client(), sidecar.client("durable")
    writer.set_many({"replaced": "old", "deleted": "old"})
    durable.set("kept", 1)
    fleet.redis.save()
    writer.set("replaced", "new")
    writer.delete("deleted")
    reader = holding(sidecar, "replaced", "new")

    fleet.valkey.child.kill()
    outage_ends = time.monotonic() + 1.5 * LEASE
    while time.monotonic() < outage_ends:
        assert reader.get("replaced") == "new"
    with pytest.raises(Unavailable, match="Redis"):
        reader.get("deleted")
    durable.set("written meanwhile", 2)

    fleet.valkey.start()
    assert fleet.redis.keys("*:e:deleted")
    for cache in (writer, reader, first.client()):
        assert until(lambda cache=cache: [cache.get("deleted")]) == [None]
        assert until(lambda cache=cache: [cache.get("replaced")]) == [None]
    assert durable.get_many(["kept", "written meanwhile"]) == {"kept": 1, "written meanwhile": 2}
    writer.set("replaced", "newer")
    assert reader.get("replaced") == "newer"


def test_a_flush_of_redis_reaches_the_copies(fleet):
    server = fleet.server()
    sidecar, writer = fleet.sidecar(server), server.client()
    writer.set_many({"rewritten": "old", "untouched": "old"}, tags=["t"])
    holding(sidecar, "untouched", "old")
    reader = holding(sidecar, "rewritten", "old")
    fleet.redis.flushall()
    assert writer.add("rewritten", "new")
    assert reader.get("rewritten") == "new"
    until(lambda: reader.get("untouched") is None)


def test_volatile_values_survive_a_clean_stop_and_only_that(fleet):
    server = fleet.server()
    cache = server.client()
    cache.set("k", "old")
    server.child.stop()
    fleet.valkey.stop()
    shutil.copy(fleet.valkey.folder / "dump.rdb", fleet.folder / "backup.rdb")
    fleet.valkey.start()
    server.start()
    assert cache.get("k") == "old"

    cache.set("k", "new")
    server.child.stop()
    fleet.valkey.stop()
    shutil.copy(fleet.folder / "backup.rdb", fleet.valkey.folder / "dump.rdb")
    fleet.valkey.start()
    server.start()
    assert cache.get("k") is None


def test_durable_writes_survive_the_death_of_everything(tmp_path):
    postgres = Postgres(tmp_path / "postgres")
    postgres.start()
    with Fleet(postgres) as fleet:
        fleet.stack.callback(postgres.stop)
        server = fleet.server(postgres_grace=0)
        sidecar = fleet.sidecar(server)
        cache, acknowledged = sidecar.client("durable", timeout=2), {}
        cache.set("deleted", 1)
        cache.set("voided", 1, tags=["t"])
        cache.delete("deleted")
        cache.invalidate(tag="t")

        def write_until_failure():
            for number in itertools.count():
                cache.set(f"k{number}", number)
                acknowledged[f"k{number}"] = number

        writing = background(write_until_failure)
        until(lambda: len(acknowledged) > 50)
        for child in (postgres.child, server.child, sidecar.child, fleet.valkey.child):
            kill_tree(child)
        assert isinstance(writing.exception(30), Unavailable)
        shutil.rmtree(sidecar.settings["disk_dir"])

        for part in (postgres, fleet.valkey, server, sidecar):
            part.start()
        assert cache.get_many([*acknowledged, "deleted", "voided"]) == acknowledged

        # Without Postgres and without grace there are no leases, and so nothing is served. It all comes back by itself.
        find = shared_memory(sidecar, "durable")
        assert find("k0")
        postgres.stop()
        until(lambda: not find("k0") and not sidecar.is_ready() and not server.is_ready())
        with pytest.raises(Unavailable):
            cache.get("k0")
        postgres.start()
        until(lambda: cache.get("k1") == 1)


def test_a_full_directory_orders_evictions(fleet):
    server = fleet.server(directory_entries=20)
    sidecar, writer = fleet.sidecar(server), server.client()
    items = {f"k{number}": "old" for number in range(100)}
    writer.set_many(items)
    reader = sidecar.client()
    assert {key: reader.get(key) for key in items} == items
    find = shared_memory(sidecar)
    until(lambda: 0 < sum(bool(find(key)) for key in items) <= 20)
    writer.set_many(dict.fromkeys(items, "new"))
    assert set(reader.get_many(items).values()) == {"new"}


def test_no_reader_sees_a_value_older_than_the_last_acknowledged(site, namespace, store):
    hosts = [site.a.client(namespace), site.b.client(namespace), site.first.client(namespace)]
    floor, done = dict.fromkeys("xyz", 0), threading.Event()

    def write(key):
        try:
            for number in range(1, 80):
                cache = hosts[number % 3]
                remove = {3: partial(cache.delete, key), 5: partial(cache.invalidate, key), 7: cache.clear}
                if number % 11 in remove:
                    remove[number % 11]()
                else:
                    cache.set(key, [number, "x" * (200_000 if number % 13 == 0 else 0)], tags=[key])
                floor[key] = number
        finally:
            done.set()

    def read(cache):
        hits = 0
        while not done.wait(0.0005):
            for key in "xyz":
                least = floor[key]
                if value := cache.get(key):
                    hits += 1
                    assert value[0] >= least
        return hits

    results = together([partial(write, key) for key in floor] + [partial(read, cache) for cache in hosts[:2] * 2])
    assert all(results[3:])


@pytest.mark.long
async def test_a_burst_of_json_costs_no_lease(fleet):
    sidecar = fleet.sidecar(fleet.server(lease=3))
    async with AsyncClient(sidecar.address, timeout=60) as cache:
        embedding = [number / 7 for number in range(1600)]
        await asyncio.gather(*(cache.set(f"k{number}", embedding) for number in range(900)))
    assert "no Link" not in sidecar.child.output()


def test_a_server_returns_after_postgres_and_redis_have_failed_together(fleet):
    to_postgres, (to_redis, redis_url) = fleet.proxy(fleet.postgres.port), fleet.redis_proxy()
    server = fleet.server(redis=redis_url, postgres=fleet.postgres_url_through(to_postgres), postgres_grace=0)
    cache, gate = server.client(), to_redis.gate(b"stuck" * 10, "up")
    write = background(cache.set, "k", b"stuck" * 3_000_000)
    gate.wait()
    to_postgres.refusing = True
    to_postgres.cut()
    until(lambda: "is over" in server.child.output())
    to_postgres.refusing = False
    assert isinstance(write.exception(), OutcomeUnknown)
    until(lambda: cache.set("k", "works"))
