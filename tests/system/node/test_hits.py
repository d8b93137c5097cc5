"""The Node.js client on a real sidecar's shared table."""

import os
import struct

import pytest

from tests.support.command import run
from tests.support.fleet import freeze, thaw
from tests.support.waiting import until
from warmside import Item

pytestmark = pytest.mark.node

WITHOUT_CALLS = """
    const call = cache.connection.call;
    cache.connection.call = async () => ({});
    try { return await cache.get(given); } finally { cache.connection.call = call; }"""


def test_hits_need_no_sidecar_but_end_with_its_lease(fleet, start, namespace):
    sidecar = fleet.sidecar(fleet.server(lease=3))
    node, python = start(sidecar.address), sidecar.client(namespace)
    large = "x" * 300_000
    python.set_many({"k": {"a": 1}, "large": large})
    until(lambda: python.get_many(["k", "large"]) and node(WITHOUT_CALLS, "large") == large)
    freeze(sidecar.child)
    assert node("return [await cache.get('k'), await cache.getOrCompute('k', () => 0)]") == [{"a": 1}] * 2
    until(lambda: node(WITHOUT_CALLS, "k") == "undefined")
    thaw(sidecar.child)
    assert node("return cache.get('k')") == {"a": 1}


def test_an_entry_from_the_table_is_the_sidecars(node, a, site):
    a.set("k", [b"x"], ttl=60, tags=["t"])
    code = """
        const direct = new warmside.Client({address: given, namespace: cache.namespace});
        return [await cache.getEntry('k'), await direct.getEntry('k')]"""
    ours, servers = node(code, site.first.address)
    assert (ours.pop("source"), servers.pop("source"), ours) == ("memory", "redis", servers)


def test_every_kind_of_write_ends_a_hit(node, a, b):
    for end in (lambda: b.delete("k"), lambda: b.invalidate("t"), b.clear, lambda: b.touch("k", 0.001)):
        a.set("k", "old", tags=["t"])
        until(lambda: node(WITHOUT_CALLS, "k") == "old")
        end()
        assert node(WITHOUT_CALLS, "k") == "undefined"


def test_a_caller_owns_its_bytes(node, a):
    a.set_many({"one": b"1", "two": b"2"})
    code = "const first = await cache.get('one'); (await cache.get('one')).fill(0); await cache.get('two')"
    assert node(f"{code}; return String(first) + await cache.get('one')") == "11"


def test_statistics_count_the_hits_of_each_process_also_at_its_exit(start, site, a, namespace):
    a.namespaces.update(namespace, durable=True)
    a.set_items([Item("k", "v", cost=0.5, compute_seconds=2)])
    staying, leaving = start(site.a.address), start(site.a.address)
    staying("for (let n = 0; n < 1000; n++) await cache.get('k')")
    until(lambda: a.stats().hits == 1000)
    leaving("for (let n = 0; n < 10; n++) await cache.get('k'); process.nextTick(() => setImmediate(process.exit))")
    leaving.process.wait(30)
    stats = a.stats()
    assert (stats.tiers["memory"].hits, stats.seconds_saved, stats.cost_saved) == (1010, 2020, 505)
    assert a.hit_count("k") == 1010


def test_hits_go_on_and_are_counted_after_more_namespaces_than_lanes(start, host, namespace):
    sidecar = host(memory="512KiB", disk=0)
    node, names = start(sidecar.address), [f"{namespace}-{number}" for number in range(80)]
    code = """
        const own = new warmside.Client({address: given[0], namespace: given[1]});
        await own.set('k', 'v');
        own.connection.call = async () => ({});
        return own.get('k')"""
    assert [node(code, [str(sidecar.address), name]) for name in names] == ["v"] * len(names)
    python = sidecar.client(namespace)
    python.set("k", "v")
    until(lambda: node(WITHOUT_CALLS, "k") == "v" and python.stats().hits)


@pytest.mark.parametrize("eviction", ["adaptive", "lru"])
def test_eviction_spares_what_node_reads(start, host, namespace, eviction):
    sidecar = host(memory_entries=50, eviction=eviction, disk=0)
    node = start(sidecar.address)
    node("""
        await cache.set('hot', 1); await cache.set('cold', 1);
        for (let n = 0; n < 300; n++) { await cache.get('hot'); await cache.set(`k${n}`, n); }""")
    assert node("return (await cache.getEntry('cold')).source") == "redis"
    assert sidecar.client(namespace).stats().tiers["memory"].misses == 1


@pytest.mark.parametrize("end", ["stop", "kill"])
def test_a_restart_is_followed_and_leaks_no_file(start, host, b, end):
    sidecar = host()
    node = start(sidecar.address)
    for value in ("old", "new", "newer"):
        b.set("k", value)
        assert node("return cache.get('k')") == value
        until(lambda value=value: node("return cache.get('k')") and node(WITHOUT_CALLS, "k") == value)
        files = [os.readlink(each.path) for each in os.scandir(f"/proc/{node.process.pid}/fd")]
        assert sum("/warmside." in name for name in files) == 2
        getattr(sidecar.child, end)()
        sidecar.start()


def test_an_unknown_table_is_left_alone(start, host, namespace):
    sidecar = host()
    sidecar.client(namespace).set("k", "v")
    with open(sidecar.address / "warmside.table", "r+b") as table:
        os.pwrite(table.fileno(), struct.pack("<Q", 2), 8)
    node = start(sidecar.address)
    assert (node(WITHOUT_CALLS, "k"), node("return cache.get('k')")) == ("undefined", "v")


def test_a_reader_on_another_clock_calls(start, site, a):
    unshare = ["unshare", "--map-root-user", "--time", "--boottime=-10", "--kill-child"]
    if run(*unshare, "true").returncode:
        pytest.skip("it needs a time namespace")
    a.set("k", "v")
    node = start(site.a.address, *unshare)
    assert (node(WITHOUT_CALLS, "k"), node("return cache.get('k')")) == ("undefined", "v")


def test_loops_of_hits_let_timers_run(node, a):
    a.set("k", "v")
    assert node("""
        let hasRung = false;
        setTimeout(() => (hasRung = true), 1);
        await Promise.all([cache.get, cache.getEntry, cache.getOrCompute].map(async (read) => {
          while (!hasRung) await read.call(cache, 'k');
        }));
        return hasRung""")
