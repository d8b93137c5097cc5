"""Beyond a bound there is a refusal, and leases go on."""

import asyncio
import re
import resource
import socket
from collections import Counter
from contextlib import ExitStack, closing

import grpc
import psutil
import pytest

from tests.support.command import output, run
from tests.support.fleet import freeze, slow_down_entries, thaw
from tests.support.frames import RawCaller, message
from tests.support.samba import program
from tests.support.waiting import until
from tests.support.web import fetch, opened
from warmside import AsyncClient, Error, Overloaded
from warmside.v1 import link_pb2 as link
from warmside.v1 import values_pb2
from warmside.v1.events_pb2 import SubscribeRequest
from warmside.v1.events_pb2_grpc import EventServiceStub
from warmside.v1.link_pb2_grpc import LinkServiceStub
from warmside.wire.address import FAST_SOCKET_NAME
from warmside.wire.limits import MAX_LINK_REQUESTS
from warmside_common.rpc.link_version import LINK_VERSION


@pytest.mark.long
async def test_a_flood_is_refused_beyond_the_bound_and_costs_no_lease(fleet):
    server = fleet.server(lease=20)
    sidecar, bystander = fleet.sidecars(server, server)
    outcomes = Counter()

    async def invalidate(cache, tag):
        try:
            await cache.invalidate(tag)
            outcomes["done"] += 1
        except Overloaded:
            outcomes["refused"] += 1
            thaw(bystander.child)  # The refusal has come while all the others were still waiting.

    freeze(bystander.child)
    async with AsyncClient(sidecar.address, timeout=60) as cache:
        calls = []
        while not outcomes:
            calls += [asyncio.create_task(invalidate(cache, f"{len(calls)}:{number}")) for number in range(50)]
            await asyncio.sleep(0.02)
        await asyncio.gather(*calls)
    assert (outcomes["done"] >= MAX_LINK_REQUESTS, outcomes["refused"] > 0) == (True, True)
    assert "no Link" not in sidecar.child.output()


@pytest.mark.long
@pytest.mark.parametrize("method", ["Get", "GetMany", "Set"])
def test_a_flood_on_the_fast_socket_costs_no_lease(fleet, method):
    """h2load keeps 10,000 calls under way, for longer than a lease."""
    sidecar = fleet.sidecar(fleet.server(lease=2))
    keys, cache = [f"key {number}" for number in range(1000)], sidecar.client()
    cache.set_many(dict.fromkeys(keys, bytes(100)))
    request = {
        "Get": values_pb2.GetRequest(key=keys[0]),
        "GetMany": values_pb2.GetManyRequest(keys=keys),
        "Set": values_pb2.SetRequest(key="written", value={"data": bytes(1000)}),
    }[method]
    (body := fleet.folder / "request").write_bytes(message(request.SerializeToString()))
    load = ["--duration=3", "-c20", "-m500", "-d", body, "-H", "content-type: application/grpc"]
    url = f"http://localhost/warmside.v1.ValueService/{method}"
    report = output(run(program("h2load"), *load, "-B", sidecar.target(), url))
    assert int(re.search(r"(\d+) succeeded", report)[1]) > 20
    assert (cache.get_entry(keys[0]).source, "no Link" in sidecar.child.output()) == ("memory", False)


@pytest.mark.long
@pytest.mark.parametrize("method", ["GetMany", "SetMany", "DeleteMany"])
def test_a_heartbeat_passes_a_backlog_of_large_batches(fleet, method):
    proxy = fleet.proxy(fleet.server(lease=8).port)
    sidecar = fleet.sidecar(proxy, host_name="in each heartbeat")
    sidecar.client().set("hit", 1)
    caller, sent = fleet.stack.enter_context(closing(RawCaller(sidecar.address / FAST_SOCKET_NAME))), proxy.seen["up"]

    def start(name, **fields):
        request = getattr(values_pb2, f"{name}Request")(**fields)
        return caller.start(f"/warmside.v1.ValueService/{name}", message(request.SerializeToString()))

    def start_batch(name):
        keys = [f"{name}{number}" for number in range(1000)]
        items = [{"key": key, "value": {"data": b"1"}} for key in keys]
        return start(method, items=items) if method == "SetMany" else start(method, keys=keys)

    proxy.flowing["down"].clear()
    batches = [start_batch(name) for name in "abc"]
    for _ in range(2):  # Calls begin in order, and those that need a task a little later.
        caller.outcome(start("Get", key="hit"))
    heartbeats = sent.count(b"in each heartbeat")
    until(lambda: b"a999" in sent and sent.count(b"in each heartbeat") > heartbeats)
    assert b"c999" not in sent
    proxy.heal()
    assert [caller.outcome(batch)[0][b"grpc-status"] for batch in batches] == [b"0"] * 3


def test_a_sidecar_that_stops_reading_its_link_is_dropped(fleet):
    server = fleet.server(lease=10)
    server.client().set("k", "v")
    beats = link.LinkRequest(
        messages=[link.Up(heartbeat=link.Heartbeat(host="deaf", link_version=LINK_VERSION))] * 5000
    )
    with grpc.insecure_channel(server.address, [("grpc.http2.bdp_probe", 0)]) as channel:
        call = LinkServiceStub(channel).Link(beats for _ in range(200))
        until(lambda: "'deaf' does not read its Link" in server.child.output())
        call.cancel()
    assert server.client().get("k") == "v"


def test_readers_that_stop_reading_hold_up_nobody(fleet):
    content = bytes(64 << 20)
    (fleet.origin / "film").write_bytes(content)
    sidecar = fleet.sidecar(fleet.server(lease=3))
    cache, events = sidecar.client(), EventServiceStub(sidecar.channel())
    birth = next(events.Subscribe(SubscribeRequest())).cursor.partition("-")[0]
    stalled = [events.Subscribe(SubscribeRequest(after=f"{birth}-{10**9 + number}")) for number in range(100)]
    assert all(next(call).cursor for call in stalled)
    for _ in range(20):
        fleet.stack.enter_context(opened(cache.files.url("film"))).read(1)
        fleet.stack.enter_context(cache.files.open("film")).read(1 << 20)
    assert until(lambda: fleet.redis.info("clients")["blocked_clients"]) < 5
    cache.set("k", "v")
    assert (cache.get("k"), fetch(cache.files.url("film")).body == content) == ("v", True)


def test_a_crowd_that_arrives_at_once_is_held_to_the_same_bound(fleet):
    sidecar = fleet.sidecar(fleet.server())
    psutil.Process(sidecar.child.process.pid).rlimit(resource.RLIMIT_NOFILE, (400, 400))
    address = "127.0.0.1", int(sidecar.child.addresses["http"].rpartition(":")[2])
    with ExitStack() as stack:
        freeze(sidecar.child)
        crowd = [stack.enter_context(socket.create_connection(address, timeout=10)) for _ in range(300)]
        for connection in crowd:
            connection.sendall(b"GET /healthz HTTP/1.1\r\nHost: sidecar\r\n\r\n")
        thaw(sidecar.child)
        answers = Counter(connection.recv(12) for connection in crowd)
    assert set(answers) == {b"HTTP/1.1 200", b"HTTP/1.1 503"}
    assert 128 <= answers[b"HTTP/1.1 200"] <= 200


def test_idle_connections_cannot_use_up_a_sidecars_descriptors(fleet):
    sidecar = fleet.sidecar(fleet.server())
    psutil.Process(sidecar.child.process.pid).rlimit(resource.RLIMIT_NOFILE, (200, 200))
    address = "127.0.0.1", int(sidecar.child.addresses["http"].rpartition(":")[2])
    idle = []
    while sidecar.http("/healthz")[0] == 200:
        idle += [socket.create_connection(address) for _ in range(10)]
    assert 90 <= len(idle) <= 110
    assert sidecar.client().set("k", "v")
    for connection in idle:
        connection.close()
    until(sidecar.is_ready)


@pytest.mark.long
@pytest.mark.parametrize("timeout", [10, 1])
async def test_a_postgres_that_is_offered_too_much_goes_on_and_applies_no_refused_write(fleet, timeout):
    server = fleet.server(lease=10)
    server.client().namespaces.update("durable", durable=True)
    sidecar, outcomes = fleet.sidecar(server), {}
    slow_down_entries(fleet, 0.05)  # Ten connections then write at most 200 keys a second.

    async def write(key):
        try:
            await (cache.set(key, 1) if key[0] == "s" else cache.set_many({key: 1, f"{key} too": 1}))
            outcomes[key] = "done"
        except Error as error:
            outcomes[key] = type(error).__name__

    async with AsyncClient(sidecar.address, "durable", timeout=timeout) as cache, asyncio.TaskGroup() as writes:
        volatile = sidecar.client()
        for tick in range(50):
            for number in range(40):
                writes.create_task(write(f"{'sm'[number % 2]} {tick} {number}"))
            await asyncio.sleep(0.1)
            assert await asyncio.to_thread(volatile.set, "k", tick)
    slow_down_entries(fleet, 0)
    stored = {row[0].decode() for row in fleet.sql("SELECT key FROM warmside.entries WHERE expires_at > now()")}
    by_outcome = {name: {key for key in outcomes if outcomes[key] == name} for name in ("done", "Overloaded")}
    assert by_outcome["done"] <= stored
    assert by_outcome["Overloaded"]
    assert stored.isdisjoint(by_outcome["Overloaded"])
    assert any(int(key.split()[1]) >= 35 for key in by_outcome["done"]), Counter(outcomes.values())
