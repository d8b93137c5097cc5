"""Values outlive an outage of Postgres, by grace."""

import itertools
import threading
import time
from contextlib import ExitStack, contextmanager, suppress

import grpc
import pytest

from tests.support.engines import Yard
from tests.support.fleet import Fleet, freeze, kill_tree, thaw
from tests.support.waiting import background, until
from warmside import Unavailable
from warmside.v1.values_pb2 import WatchRequest
from warmside.v1.values_pb2_grpc import ValueServiceStub

LEASE = 3


def cut(*proxies):
    for proxy in proxies:
        proxy.refusing = True
        proxy.cut()


def has_grace(fleet, servers):
    query = "SELECT FROM warmside.servers WHERE grace_seconds > 0 AND cardinality(granters) = $1 AND beat > 3"
    return len(fleet.sql(query, servers - 1)) == len(fleet.redis.keys("warmside:1:grace:*")) == servers


def behind_proxies(fleet, count, **settings):
    """Servers, and their proxies to Postgres."""
    proxies = [fleet.proxy(fleet.postgres.port, recording=False) for _ in range(count)]
    servers = fleet.servers(*({"postgres": fleet.postgres_url_through(each)} for each in proxies), **settings)
    until(lambda: has_grace(fleet, count))
    beats = dict(fleet.sql("SELECT id, beat FROM warmside.servers"))
    until(lambda: all(beat > beats[server] + 1 for server, beat in fleet.sql("SELECT id, beat FROM warmside.servers")))
    return servers, proxies


@contextmanager
def working(writer, reader):
    """Writes, reads and computes without a pause, and fails the test if one call fails or is stale."""
    stop = threading.Event()

    def work():
        for number in itertools.takewhile(lambda _: not stop.is_set(), itertools.count()):
            writer.set("k", number)
            assert reader.get("k") == reader.get("k") == number
            assert writer.get_or_compute(f"{number}", lambda: "computed") == "computed"
            time.sleep(0.01)

    worker = background(work)
    yield worker
    stop.set()
    worker.result(30)


def pass_time(seconds, worker):
    began = time.monotonic()
    until(lambda: worker.done() or time.monotonic() > began + seconds)


@pytest.mark.parametrize(
    ("count", "outage"), [pytest.param(1, "silent", marks=pytest.mark.deployments), (3, "refusing")]
)
def test_values_go_on_and_the_rest_raises_at_once(fleet, count, outage):
    servers, proxies = behind_proxies(fleet, count, lease=LEASE)
    here, there = fleet.sidecars(servers[0], servers[-1])
    durable = there.client("durable")
    durable.set("kept", 1)
    with working(here.client(), there.client()) as worker:
        cut(*proxies) if outage == "refusing" else proxies[0].flowing["up"].clear()
        pass_time(2 * LEASE, worker)
        assert (durable.get_entry("kept").source, servers[0].is_ready()) == ("memory", True)
        assert servers[0].http("/health/postgres")[0] == 503
        assert [each.client().get_or_compute_result("once", lambda: 1).cached for each in (here, there)] == [
            False,
            True,
        ]
        impatient = there.client("durable", timeout=1)
        for call in (
            lambda: impatient.set("new", 1),
            lambda: impatient.increment("n"),
            lambda: impatient.acquire_slot("kim"),
            lambda: impatient.locks.acquire("job"),
        ):
            with pytest.raises(Unavailable, match=r"Postgres at .* is unavailable") as raised:
                call()
            assert raised.type is Unavailable
        for proxy in proxies:
            proxy.heal()
        until(lambda: durable.increment("n"))
        pass_time(LEASE, worker)
    assert not [server for server in servers if "is over" in server.child.output()]


@pytest.mark.deployments
def test_no_call_fails_through_a_restart_of_postgres(spare_redis):
    with ExitStack() as stack:
        fleet = stack.enter_context(Fleet(Yard(stack).postgres(), spare_redis))
        servers, _ = behind_proxies(fleet, 2, lease=LEASE)
        here, there = (each.client() for each in fleet.sidecars(servers, servers[::-1]))
        with working(here, there) as worker:
            kill_tree(fleet.postgres.child)
            pass_time(LEASE + 1, worker)
            fleet.postgres.start()
            until(lambda: all(server.child.output().count("serving in term") > 1 for server in servers))
            until(lambda: here.increment("n"))


@pytest.mark.parametrize(
    "end",
    [
        "the grace runs out",
        "Redis is flushed",
        "the other server dies",
        "the other server reaches Postgres",
        "a newcomer",
    ],
)
def test_what_ends_the_grace(fleet, end):
    servers, proxies = behind_proxies(fleet, 1 + ("other" in end), postgres_grace=1 if "runs out" in end else 300)
    sidecar = fleet.sidecar(servers[0])
    cache = sidecar.client(timeout=0.5)
    cache.set("k", "old")
    cut(*proxies)
    if "flushed" in end:
        fleet.redis.flushall()
    elif "dies" in end:
        servers[1].child.kill()
    elif "runs out" not in end:
        proxies[-1].heal() if "reaches" in end else servers.append(fleet.server())
        until(lambda: servers[1].client().set("k", "new"))
        with suppress(Unavailable):
            assert cache.get("k") == "new"
        until(lambda: not sidecar.is_ready())  # It is dismissed before its lease ends, and that takes a message.
    until(lambda: not servers[0].is_ready())
    with pytest.raises(Unavailable):
        cache.get("k")


@contextmanager
def paused_past_its_lease(server, sidecar):
    freeze(server.child)
    try:
        until(lambda: not sidecar.is_ready())
        time.sleep(0.5)  # The server's own lease may end a little after its sidecar's.
        yield
    finally:
        thaw(server.child)


@pytest.mark.long
@pytest.mark.parametrize(("count", "outage"), [(1, "refusing"), (1, "silent"), (3, "refusing")])
def test_values_come_back_after_a_servers_pause(fleet, count, outage):
    servers, proxies = behind_proxies(fleet, count)
    sidecars = fleet.sidecars(servers[0], servers[-1])
    here, there = (each.client() for each in sidecars)
    here.set("k", "old")
    assert there.get("k") == "old"
    cut(*proxies) if outage == "refusing" else proxies[0].flowing["up"].clear()
    for value in ("new", "newer"):
        with paused_past_its_lease(servers[0], sidecars[0]):
            until(lambda: not sidecars[1].is_ready())
        until(lambda value=value: here.set("k", value))
        assert until(lambda: there.get("k")) == value
    until(lambda: all(server.is_ready() for server in servers))
    assert not [server for server in servers if "is over" in server.child.output()]
    assert servers[0].metric('warmside_lease_lapses_total{of="self"}') >= 2
    for proxy in proxies:
        proxy.heal()
    until(lambda: here.increment("n"))


@pytest.mark.long
@pytest.mark.breaks_stores
def test_values_come_back_after_redis_was_cut_off_too(fleet):
    to_redis, redis_url = fleet.redis_proxy()
    [server], proxies = behind_proxies(fleet, 1, redis=redis_url)
    cache = fleet.sidecar(server).client()
    cache.set("k", "old")
    cut(*proxies, to_redis)
    until(lambda: "is suspended" in server.child.output())
    to_redis.heal()
    assert until(lambda: cache.get("k")) == "old"


@pytest.mark.long
@pytest.mark.parametrize("remover", ["a newcomer", "the other server"])
def test_a_paused_server_that_was_removed_does_not_resume(fleet, remover):
    servers, proxies = behind_proxies(fleet, 1 + ("other" in remover))
    paused, sidecar = servers[0], fleet.sidecar(servers[0])
    sidecar.client().set("k", "old")
    cut(*proxies)
    with paused_past_its_lease(paused, sidecar):
        proxies[1].heal() if "other" in remover else servers.append(fleet.server())
        until(lambda: "of the server at" in servers[1].child.output() and servers[1].client().set("k", "new"))
        if "other" in remover:  # It would now grant grace to any server that it still knows.
            cut(proxies[1])
    deadline = time.monotonic() + LEASE
    while time.monotonic() < deadline:
        assert (paused.is_ready(), sidecar.is_ready()) == (False, False)
    for proxy in proxies:
        proxy.heal()
    assert until(lambda: sidecar.client().get("k")) == "new"


@pytest.mark.long
def test_a_watch_ends_when_its_server_has_no_lease_although_the_term_may_resume(fleet):
    servers, proxies = behind_proxies(fleet, 2)
    events = ValueServiceStub(servers[0].channel()).Watch(WatchRequest(namespace="default"), timeout=30)
    next(events)
    cut(*proxies)
    servers[1].child.kill()
    with pytest.raises(grpc.RpcError, match="no longer receives changes"):
        next(events)


@pytest.mark.long
@pytest.mark.parametrize("outage", ["refusing", "silent"])
def test_the_others_go_on_when_servers_stop_cleanly(fleet, outage):
    servers, proxies = behind_proxies(fleet, 3, lease=LEASE)
    here, there = (each.client() for each in fleet.sidecars(servers, servers[::-1]))
    with working(here, there) as worker:
        for proxy in proxies:
            cut(proxy) if outage == "refusing" else proxy.flowing["up"].clear()
        pass_time(LEASE, worker)
        for server in servers[:2]:
            server.child.stop()
            server.launch()
            pass_time(LEASE + 1, worker)
        assert "waiting: Postgres" in servers[0].child.output()
        assert "is over" not in servers[2].child.output()
    for proxy in proxies:
        proxy.heal()
    for server in servers[:2]:
        server.ready()
    until(lambda: here.increment("n") and len(fleet.sql("SELECT FROM warmside.servers")) == 3)


@pytest.mark.long
def test_a_server_that_stops_with_a_write_unannounced_makes_the_others_confirm_their_copies(fleet):
    between = fleet.proxy(0)
    to_postgres = [fleet.proxy(fleet.postgres.port, recording=False) for _ in range(2)]
    staying = fleet.server(postgres=fleet.postgres_url_through(to_postgres[0]), advertise=between.address)
    between.target = staying.port
    leaving = fleet.server(postgres=fleet.postgres_url_through(to_postgres[1]))
    until(lambda: has_grace(fleet, 2))
    reader = fleet.sidecar(staying).client()
    reader.set("the key", "old")
    cut(*to_postgres)
    announcement = between.gate(b"the key", "up")
    write = background(leaving.client().set, "the key", "new")
    announcement.wait()
    assert reader.get("the key") == "old"
    leaving.child.stop()
    assert isinstance(write.exception(30), Unavailable)
    assert reader.get("the key") == "new"
    until(lambda: reader.set("another", 1))


@pytest.mark.deployments
def test_a_newcomer_that_cannot_ask_the_epochs_redis_waits_out_the_grace(fleet):
    [server], proxies = behind_proxies(fleet, 1, postgres_grace=5)
    cut(*proxies)
    newcomer = fleet.launch_server(redis=fleet.new_valkey().url)
    until(lambda: "for its grace to end" in newcomer.child.output())
    assert server.is_ready()
    assert (newcomer.ready().is_ready(), server.is_ready()) == (True, False)


def test_a_restart_after_kill_9_of_a_server_and_its_redis_waits_for_no_grace(fleet):
    [server], _ = behind_proxies(fleet, 1)
    server.child.kill()
    assert fleet.server(redis=fleet.new_valkey().url).client().set("k", "v")


def test_a_newcomer_with_the_same_address_still_fences_in_redis(fleet):
    [server], proxies = behind_proxies(fleet, 1)
    cut(*proxies)
    fleet.sql("UPDATE warmside.servers SET process = 'another machine 1 1'")
    assert (fleet.server(advertise=server.address).is_ready(), server.is_ready()) == (True, False)


@pytest.mark.deployments
def test_no_call_fails_when_one_server_regains_postgres_long_before_the_other(fleet):
    servers, proxies = behind_proxies(fleet, 2, lease=LEASE)
    here, there = (each.client() for each in fleet.sidecars(servers, servers[::-1]))
    with working(there, here) as worker:
        cut(*proxies)
        pass_time(LEASE, worker)
        proxies[0].heal()
        until(lambda: "has lapsed" in servers[0].child.output())
        pass_time(1, worker)
