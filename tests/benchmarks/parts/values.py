"""Hits on values, beside redis-py and an empty gRPC call."""

import sys

import grpc

from tests.benchmarks import floor
from tests.benchmarks.report import table
from tests.benchmarks.timing import Case, measure
from warmside.v1.values_pb2 import GetRequest
from warmside.v1.values_pb2_grpc import ValueServiceStub
from warmside_cli.local.child import Child

KEYS = [f"key:{number}" for number in range(1000)]


def grpc_get(channel):
    get = ValueServiceStub(channel).Get
    return lambda key: get(GetRequest(key=key), timeout=10).entry.value.data


def run(fleet):
    sidecar = fleet.sidecar(fleet.server(lease=3), memory="64MiB")
    cache = sidecar.client()
    for key in KEYS:
        cache.set(key, floor.VALUE)
    fleet.redis.mset(dict.fromkeys(KEYS, floor.VALUE))
    target = f"unix:{fleet.folder}/floor.sock"
    empty = Child(
        "the empty server", [sys.executable, floor.__file__, target], fleet.folder / "floor.log", announces=True
    )
    fleet.stack.callback(empty.kill)
    empty.announcement()

    cases = memory, redis, hit, nothing = [
        Case("Python memory hit", cache.get, floor.VALUE, 2000),
        Case("redis-py GET on loopback", fleet.redis.get, floor.VALUE, 500),
        Case("gRPC hit on the sidecar", grpc_get(sidecar.channel()), floor.VALUE, 100),
        Case(
            "Empty grpc.aio call", grpc_get(fleet.stack.enter_context(grpc.insecure_channel(target))), floor.VALUE, 100
        ),
    ]
    measure(cases, KEYS)
    stats = cache.stats()
    assert stats.tiers["memory"].hits == stats.total_requests, "not every read was a memory hit"
    yield table(
        ("Work, 1 KiB of bytes", "p50 (µs)", "p99 (µs)"), [(c.name, f"{c.p50:,.1f}", f"{c.p99:,.1f}") for c in cases]
    )
    yield table(
        ("Ratio of medians", "Measured", "Target"),
        [
            ("Memory hit against redis-py", f"{redis.p50 / memory.p50:.1f} times faster", "15 or more"),
            ("gRPC hit against the empty call", f"{hit.p50 / nothing.p50:.2f} times as long", "1.3 or less"),
        ],
    )
