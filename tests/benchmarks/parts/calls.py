"""One call at a time, beside the floor: hits over gRPC, reads from Redis, and writes."""

from functools import partial

import grpc

from tests.benchmarks import bare_relay, floor
from tests.benchmarks.report import Score
from tests.benchmarks.timing import Case, Timings, measure
from tests.benchmarks.workload import BYTES, JSON, KEYS, hold
from warmside.v1.values_pb2 import GetManyRequest, GetRequest, SetRequest
from warmside.v1.values_pb2_grpc import ValueServiceStub

_CALLS = 30


def run(fleet):
    server = fleet.server(lease=3)
    sidecar, *holders = fleet.sidecars(server, server, server, memory="64MiB")
    hold(sidecar.client(), BYTES)
    fleet.redis.mset(BYTES)
    stub = ValueServiceStub(sidecar.channel())
    empty = ValueServiceStub(fleet.stack.enter_context(grpc.insecure_channel(f"unix:{floor.start(fleet)}")))
    bare = ValueServiceStub(fleet.stack.enter_context(grpc.insecure_channel(bare_relay.start(fleet))))
    batches = {key: [KEYS[at - offset] for offset in range(100)] for at, key in enumerate(KEYS)}

    def many(service, key):
        return service.GetMany(GetManyRequest(keys=batches[key]), timeout=10)

    cases = nothing, hit, batch, _, read, _, _, write, *_ = [
        Case("The floor", partial(_get, empty), lambda key: _Reply([floor.VALUE]), _CALLS, is_peer=True),
        Case("gRPC hit", partial(_get, stub), lambda key: _Reply([BYTES[key]]), _CALLS),
        Case("gRPC batch of 100 hits", partial(many, stub), lambda key: _Reply(map(BYTES.get, batches[key])), _CALLS),
        Case("The same, constant", partial(many, empty), lambda key: _Reply([floor.VALUE] * 100), _CALLS, is_peer=True),
        _read("Read from Redis through the sidecar", server, sidecar, "read", BYTES),
        _read("The same, JSON", server, sidecar, "read-json", JSON),
        Case("The same, by a bare relay", partial(_get, bare), lambda key: _Reply([BYTES[key]]), _CALLS, is_peer=True),
        _write("Write while two other hosts hold the key", sidecar, holders, "write", BYTES),
        _write("The same, JSON", sidecar, holders, "write-json", JSON),
        Case("The same, by a bare relay", partial(_set, bare), lambda key: True, _CALLS, is_peer=True),
        _write("Write that no other host holds", sidecar, [], "alone", BYTES),
    ]
    measure(cases, KEYS, rounds=25)
    for namespace, tier in (("default", "memory"), ("read", "redis"), ("read-json", "redis")):
        stats = sidecar.client(namespace).stats()
        assert stats.tiers[tier].hits == stats.total_requests, f"not every read came from {tier}"
    yield Timings("One call, 1 KiB a value", cases)
    yield Score("gRPC hit: time against the floor", hit.p50 / nothing.p50, at_most=1.2)
    yield Score("gRPC batch of 100 hits: time against the floor", batch.p50 / nothing.p50, at_most=2)
    yield Score("Read from Redis: time against the floor", read.p50 / nothing.p50, at_most=2.5)
    yield Score("Read from Redis: p99", read.p99 / 1000, "ms", at_most=5)
    yield Score("Write with two holders: time against the floor", write.p50 / nothing.p50, at_most=4)


class _Reply:
    """Equal to a reply that has just these values."""

    def __init__(self, values):
        self._values = sorted(values)

    def __eq__(self, reply):
        entries = reply.entries if hasattr(reply, "entries") else [reply.entry]
        return sorted(entry.value.data for entry in entries) == self._values


def _get(stub, key):
    return stub.Get(GetRequest(key=key), timeout=10)


def _set(stub, key):
    return stub.Set(SetRequest(key=key, value={"data": BYTES[key]}), timeout=10).stored


def _read(name, server, sidecar, namespace, values):
    elsewhere = server.client(namespace)

    def replace(keys):
        elsewhere.set_many({key: values[key] for key in keys})

    return Case(name, sidecar.client(namespace).get, values.get, _CALLS, replace)


def _write(name, sidecar, holders, namespace, values):
    writer, readers = sidecar.client(namespace), [holder.client(namespace) for holder in holders]
    versions, written = writer.set_many(values), []

    def take_copies(keys):
        for reader in readers:
            assert len(reader.get_many(keys)) == len(keys)
        for reader in (writer, *readers):  # The last round's writes have replaced every copy.
            found = reader.get_entries(written)
            assert {key: (entry.version, entry.value) for key, entry in found.items()} == {
                key: (versions[key], values[key]) for key in written
            }
        written[:] = keys

    def write(key):
        before, versions[key] = versions[key], writer.set(key, values[key])
        return versions[key] != before

    return Case(name, write, lambda key: True, _CALLS, take_copies)
