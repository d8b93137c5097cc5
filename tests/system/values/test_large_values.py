"""Large values take turns in a bounded room, are hashed apart from small ones, and are drained at a stop."""

import asyncio
import hashlib
import os
import signal
from contextlib import closing
from functools import partial

import grpc
import psutil
import pytest
import rfc8785

from tests.support.fleet import is_running
from tests.support.frames import RawCaller, message
from tests.support.waiting import background, together, until
from warmside import AsyncClient, InvalidArgument, Overloaded
from warmside.v1 import compute_pb2, pipeline_pb2, values_pb2, values_pb2_grpc
from warmside.wire import values
from warmside.wire.address import FAST_SOCKET_NAME
from warmside.wire.limits import MIB
from warmside.wire.methods import compute, pipeline
from warmside.wire.methods import values as rpc
from warmside_server.digester import Digester

LARGE = os.urandom(11 * MIB)
"""More than a sidecar's room, so it goes alone."""
LAST_BYTES = b"the-end-of-a-value"


def read_request(kind, namespace, key):
    get = values_pb2.GetRequest(namespace=namespace, key=key)
    return {
        "get": (rpc.GET, get),
        "get_many": (rpc.GET_MANY, values_pb2.GetManyRequest(namespace=namespace, keys=[key])),
        "pipeline": (pipeline.PIPELINE, pipeline_pb2.PipelineRequest(calls=[{"get": get}])),
        "claim": (compute.CLAIM, compute_pb2.ClaimRequest(namespace=namespace, keys=[key])),
    }[kind]


@pytest.mark.long
@pytest.mark.parametrize("kind", ["get", "get_many", "pipeline", "claim"])
def test_a_reader_that_stalls_keeps_large_reads_waiting_only_for_a_while(site, namespace, kind):
    writer = site.first.client(namespace)
    writer.set_many({"stalled": LARGE, "other": LARGE, "medium": LARGE[:MIB], "small": 1})
    stub = values_pb2_grpc.ValueServiceStub(site.a.channel())

    def get(key, timeout):
        return stub.Get(values_pb2.GetRequest(namespace=namespace, key=key), timeout=timeout).entry.value

    assert get("other", 60).data == LARGE
    with closing(RawCaller(site.a.address / FAST_SOCKET_NAME)) as stalled:
        method, request = read_request(kind, namespace, "stalled")
        stream = stalled.start(method.path, message(request.SerializeToString()))
        while stalled.received_bytes(stream) < 1000:
            stalled.receive()
        with pytest.raises(grpc.RpcError) as refusal:
            get("other", 2)
        assert ("warmside-error", "overloaded") in map(tuple, refusal.value.trailing_metadata())
        assert (get("small", 60).json, get("medium", 60).data) == ("1", LARGE[:MIB])
        assert get("other", 60).data == LARGE


@pytest.mark.long
@pytest.mark.parametrize("settings", [{"memory": "64MiB"}, {"memory": "4MiB"}, {"memory": "4MiB", "disk": 0}])
def test_a_crowd_of_readers_gets_large_values_from_any_tier(site, host, namespace, store, settings):
    written = {f"k{number}": LARGE[number : number + size] for number, size in enumerate([3 * MIB] * 4 + [9000] * 40)}
    site.first.client(namespace).set_many(written)
    sidecar, keys = host(**settings), 3 * list(written)

    async def read_as_tasks(address):
        async with AsyncClient(address, namespace, timeout=60) as cache:
            assert await cache.get("absent") is None
            return await asyncio.gather(*map(cache.get, keys))

    for node in (sidecar, sidecar, site.first):
        assert asyncio.run(read_as_tasks(node.address)) == [written[key] for key in keys]
        cache = node.client(namespace, timeout=60)
        assert together([partial(cache.get_many, written)] * 3) == [written] * 3


def test_a_caller_that_reads_the_table_is_sent_there_for_a_new_large_value(site, namespace, store, a):
    site.first.client(namespace).set_many({"raw": LARGE[:MIB], "k": LARGE[:MIB]})
    request = values_pb2.GetRequest(namespace=namespace, key="raw", reads_table=True)
    entry = values_pb2_grpc.ValueServiceStub(site.a.channel()).Get(request, timeout=60).entry
    assert (entry.key, entry.HasField("value")) == ("raw", False)
    assert a.get("k") == LARGE[:MIB]
    assert a.stats().hits == 2
    if store == "postgres":
        assert a.hit_count("k") == 1


def test_large_writes_wait_behind_one_in_flight_and_smaller_ones_pass(fleet):
    server = fleet.server(lease=30)
    proxy = fleet.proxy(server.port, recording=False)
    sidecar = fleet.sidecar(proxy)
    cache = sidecar.client(timeout=60)
    gate = proxy.gate(LAST_BYTES, "up")
    first = background(cache.set, "first", LAST_BYTES * 10 + LARGE)
    gate.wait()
    with pytest.raises(Overloaded, match="large requests"):
        sidecar.client(timeout=1).set("refused", LARGE[: 3 * MIB])
    cache.set("small", 1)
    gate.open()
    first.result()
    assert server.client().list_keys().keys == ["first", "small"]


def test_the_child_process_gives_the_same_digests_and_refusals():
    data = {"numbers": [1e-7, 1e21, 0.1, -0.0, 2**53 - 1], "\U0001f600": "é", "\ufb33": None}
    with closing(Digester()) as digester:
        assert digester.digest(values.encode(data)) == hashlib.sha256(rfc8785.dumps(data)).hexdigest()
        with pytest.raises(InvalidArgument, match="repeats a member name"):
            digester.digest(values.join(values.JSON, b'{"a":1,"a":2}'))
        for each in (b"bytes", "text", {"nested": [b"bytes"]}):
            assert digester.digest(values.encode(each)) == values.digest(values.encode(each))


@pytest.mark.long
def test_smaller_writes_pass_a_large_json_value_whose_process_is_stuck_and_then_dies(fleet):
    server = fleet.server(lease=10)
    cache, data = server.client(timeout=60), {"text": 3 * MIB * "x", "number": 1e-7}
    cache.set("large", data)
    [worker] = psutil.Process(server.child.process.pid).children()
    worker.suspend()
    stuck = background(cache.set, "again", data)
    for smaller in (1, list(range(20_000)), LARGE[:MIB], MIB * "x", [MIB * "x"]):
        cache.set("smaller", smaller)
    assert not stuck.done()
    worker.kill()
    stuck.result()
    assert cache.get_entry("again").sha256 == hashlib.sha256(rfc8785.dumps(data)).hexdigest()
    workers = psutil.Process(server.child.process.pid).children()
    server.child.kill()
    until(lambda: not any(map(is_running, workers)))


@pytest.mark.parametrize("stopped", ["server", "sidecar"])
def test_a_stop_waits_for_a_large_write_in_flight(fleet, stopped):
    server = fleet.server(lease=10)
    proxy = fleet.proxy(server.port, recording=False)
    sidecar = fleet.sidecar(proxy)
    node, value = server if stopped == "server" else sidecar, LARGE[:MIB] + LAST_BYTES * 10
    request, gate = values_pb2.SetRequest(key="k", value={"data": value}), proxy.gate(LAST_BYTES, "up")
    write = values_pb2_grpc.ValueServiceStub(sidecar.channel()).Set.future(request, timeout=60)  # It has no retries.
    gate.wait()
    node.child.process.send_signal(signal.SIGTERM)
    until(lambda: "draining" in node.child.output())
    sidecar.client().set("small", 1)
    gate.open()
    assert write.result().stored
    assert node.child.process.wait(30) == 0


@pytest.mark.long
@pytest.mark.parametrize("stopped", ["one of two servers", "the only server", "the sidecar"])
def test_no_large_write_fails_across_restarts(fleet, stopped):
    servers = fleet.servers(*[{}] * (2 if stopped == "one of two servers" else 1), lease=10)
    sidecar = fleet.sidecar(servers)
    cache, written, is_over = sidecar.client(timeout=60), [], False

    def keep_writing(key):
        while not is_over:
            cache.set(key, LARGE[:MIB])
            written.append(key)

    writers = [background(keep_writing, f"k{number}") for number in range(6)]
    try:
        for node in [sidecar] * 2 if stopped == "the sidecar" else (servers[0], servers[-1]):
            written.clear()
            until(lambda: len(written) > 12 or any(writer.done() for writer in writers))
            node.child.stop()
            node.start()
    finally:
        is_over = True
    for writer in writers:
        writer.result()
