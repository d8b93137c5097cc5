"""Sentinel, Cluster, PgBouncer and a standby, through their failovers, and fleets through restarts."""

import itertools
import threading
from contextlib import ExitStack, suppress

import pytest
from redis.crc import key_slot

from tests.support import engines
from tests.support.command import complaint, warmside
from tests.support.fleet import ANY_PORT, Fleet, freeze, kill_tree
from tests.support.waiting import background, until
from warmside import Conflict, Unavailable
from warmside_cli.local.child import free_port

pytestmark = pytest.mark.deployments


@pytest.fixture
def yard():
    with ExitStack() as stack:
        yield engines.Yard(stack)


def replaced_only_on_the_primary(fleet, replica, namespace):
    """A reader that holds "new", while the replica has only "old"."""
    server = fleet.server()
    writer, reader = server.client(namespace), fleet.sidecar(server).client(namespace)
    writer.set("k", "old")
    until(lambda: replica.client.keys(f"*{{{namespace}}}:e:k"))
    replica.client.config_set("masterauth", "wrong")
    replica.client.client_kill_filter(_type="master")
    writer.set("k", "new")
    assert reader.get("k") == "new"
    return writer, reader


@pytest.mark.parametrize("tls", [False, True], ids=["valkey", "redis with tls"])
def test_a_failover_by_sentinel_brings_no_old_value_back(postgres, yard, tls):
    redis = engines.Sentinel(yard, tls)
    with Fleet(postgres, redis) as fleet:
        until(redis.is_ready_to_fail_over)
        writer, reader = replaced_only_on_the_primary(fleet, redis.replica, "default")
        freeze(redis.sentinels[0].child)
        redis.primary.child.kill()
        until(lambda: writer.set("other", "works"), 60)
        assert (reader.get("k"), reader.get("other")) == (None, "works")
        assert redis.replica.client.info("replication")["role"] == "master"


@pytest.mark.parametrize("tls", [False, True], ids=["valkey", "redis with tls"])
def test_a_cluster_through_a_move_a_flush_and_a_failover(postgres, yard, tls):
    redis = engines.Cluster(yard, tls)
    first, second, _ = redis.nodes
    moved, failing = itertools.islice((name for name in map(str, range(99)) if key_slot(name.encode()) < 5000), 2)
    replica = redis.add_replica(first)
    with Fleet(postgres, redis) as fleet:
        writer, reader = replaced_only_on_the_primary(fleet, replica, failing)
        server, sidecar = fleet.nodes
        for number in range(20):
            server.client(f"n{number}").set("{braces}", number, tags=["{t}"])
        assert all(node.client.keys("*:e:{braces}") for node in redis.nodes[:3])

        cache, slot = server.client(moved, timeout=0.5), key_slot(moved.encode())
        cache.set("k", "before the move", tags=["t"])
        second.client.execute_command("CLUSTER", "SETSLOT", slot, "IMPORTING", first.id)
        first.client.execute_command("CLUSTER", "SETSLOT", slot, "MIGRATING", second.id)
        with pytest.raises(Unavailable, match="moving") as refusal:
            cache.set("k", "in the middle")
        assert refusal.type is Unavailable
        names = first.client.execute_command("CLUSTER", "GETKEYSINSLOT", slot, 100)
        first.client.migrate("127.0.0.1", second.port, names, 0, 5000, auth=redis.password)
        for node in (second, first):
            node.client.execute_command("CLUSTER", "SETSLOT", slot, "NODE", second.id)
        copy = sidecar.client(moved)
        assert until(lambda: [cache.get("k")]) == [None]
        cache.set("k", "after the move")
        assert copy.get("k") == "after the move"

        second.client.flushall()
        until(lambda: copy.get("k") is None)
        first.child.kill()
        replica.client.execute_command("CLUSTER", "FAILOVER", "TAKEOVER")
        until(lambda: writer.set("other", "works"), 60)
        assert (reader.get("k"), reader.get("other")) == (None, "works")

        flags = f"--redis=redis://:{redis.password}@127.0.0.1:{second.port}", f"--postgres={fleet.postgres_url}"
        assert tls or "redis+cluster://" in complaint(
            warmside("server", "--insecure", *flags, f"--listen={ANY_PORT}", f"--http={ANY_PORT}"), 2
        )


def test_everything_that_uses_postgres_works_behind_pgbouncer(postgres, yard):
    with Fleet(engines.PgBouncer(yard, postgres)) as fleet:
        here, there = (sidecar.client("durable") for sidecar in fleet.sidecars(*fleet.servers({}, {})))
        for number in range(20):
            with here.lock("job") as lease:
                there.set("k", number, tags=["t"], fence=lease)
            assert (here.get("k"), there.increment("n"), here.run_once("once", lambda: "first")) == (
                number,
                number + 1,
                "first",
            )
            assert (here.acquire_slot("kim").granted, there.release_slot("kim")) == (True, True)
        assert there.files.open(here.files.put("f", b"bytes").path).read() == b"bytes"
        assert not any("is over" in node.child.output() for node in fleet.nodes)


@pytest.mark.parametrize("old_primary", ["dies", "lives on"])
def test_a_failover_to_a_synchronous_standby_loses_nothing(yard, old_primary):
    primary = yard.postgres()
    standby = yard.postgres(engines.Standby, primary=primary)
    with Fleet(primary) as fleet:
        both = fleet.postgres_url.replace(f":{primary.port}", f":{standby.port},127.0.0.1:{primary.port}")
        servers = fleet.servers({}, {}, postgres=both)
        writer, reader = (sidecar.client("durable", timeout=3) for sidecar in fleet.sidecars(*servers))
        tokens, latest, done = [], [0], threading.Event()

        def write():
            for number in itertools.takewhile(lambda _: not done.is_set(), itertools.count(1)):
                with suppress(Unavailable):
                    tokens.append(writer.locks.acquire(str(number), ttl=3600).token)
                    writer.set_many({"latest": number, str(number): number})
                    latest.append(number)

        def read():
            while not done.wait(0.002):
                with suppress(Unavailable):
                    assert latest[-1] <= reader.get("latest", 0)

        loads = [background(write), background(read)]
        until(lambda: len(latest) > 20)
        if old_primary == "dies":
            kill_tree(primary.child)
        standby.promote()
        before = len(latest)
        until(lambda: len(latest) > before + 20, 60)
        done.set()
        assert [load.result(30) for load in loads] == [None, None]
        assert reader.get_many(map(str, latest[1:])) == {str(number): number for number in latest[1:]}
        assert tokens == sorted(set(tokens))
        with pytest.raises(Conflict):
            reader.lock(str(latest[1]))


def test_a_pooler_that_moves_to_the_standby_does_not_outrun_a_server_on_the_old_primary(yard):
    primary = yard.postgres()
    standby = yard.postgres(engines.Standby, primary=primary)
    with Fleet(primary) as fleet:
        route = fleet.proxy(primary.port)
        pooler = engines.PgBouncer(yard, primary, route.port)
        direct, pooled = fleet.servers({}, {"postgres": fleet.postgres_url_through(pooler)}, lease=6)
        writer, reader = pooled.client("durable", timeout=20), direct.client("durable")
        writer.set("k", "old")
        standby.promote()
        route.target = standby.port
        route.cut()
        until(lambda: writer.set("k", "new"), 60)
        with pytest.raises(Unavailable):
            reader.get("k")


def test_two_deployments_share_one_redis_and_one_database(fleet):
    servers = fleet.servers({}, {"deployment": "staging"}, max_streams=1)
    for namespace, (number, server) in itertools.product(("default", "durable"), enumerate(servers)):
        cache = server.client(namespace)
        assert (cache.add("k", number), cache.increment("n"), cache.locks.acquire("job").key) == (True, 1, "job")
        assert cache.acquire_slot(f"user {number}").granted
    servers[0].client().clear()
    freeze(servers[0].child)
    assert [servers[1].client(namespace).get("k") for namespace in ("default", "durable")] == [1, 1]
    assert fleet.sql("SELECT count(*) FROM warmside_staging.servers") == [(1,)]


def test_processes_start_in_any_order(fleet):
    to_postgres, (to_redis, redis_url) = fleet.proxy(fleet.postgres.port), fleet.redis_proxy()
    to_postgres.refusing = to_redis.refusing = True
    ports = {flag: f"127.0.0.1:{free_port()}" for flag in ("listen", "http")}
    sidecar = fleet.sidecar([], server=ports["listen"])
    server = fleet.launch_server(redis=redis_url, postgres=fleet.postgres_url_through(to_postgres), **ports)
    until(lambda: "waiting: Postgres" in server.child.output())
    assert [node.http(path)[0] for node in (server, sidecar) for path in ("/healthz", "/readyz")] == [200, 503] * 2
    to_postgres.heal()
    until(lambda: sidecar.client("durable").set("k", "with no Redis"))
    to_redis.heal()
    until(lambda: sidecar.client().set("k", "with Redis"))


@pytest.mark.filterwarnings("ignore::warmside.NotStoredWarning")
def test_a_rolling_restart_fails_no_computation_and_loses_no_durable_write(fleet):
    servers = fleet.servers({}, {}, {}, lease=3)
    sidecars = fleet.sidecars(servers, servers[::-1])
    acknowledged, done = [], threading.Event()

    def compute(cache):
        for number in itertools.takewhile(lambda _: not done.wait(0.005), itertools.count()):
            assert cache.get_or_compute(str(number % 300), lambda number=number: number % 300) == number % 300

    def write(cache):
        for key in itertools.takewhile(lambda _: not done.wait(0.005), (f"{id(cache)}:{n}" for n in itertools.count())):
            with suppress(Unavailable):
                cache.set(key, key)
                acknowledged.append(key)

    loads = [background(compute, node.client()) for node in sidecars]
    loads += [background(write, node.client("durable")) for node in sidecars]
    for node in (*servers, *sidecars):
        node.child.stop()
        node.start()
        before = len(acknowledged)
        until(lambda before=before: len(acknowledged) > before + 10)
    done.set()
    assert [load.result(30) for load in loads] == [None] * 4
    assert sidecars[0].client("durable").get_many(acknowledged) == {key: key for key in acknowledged}
    assert not any("has lapsed" in node.child.output() for node in servers)
