"""One call at a time, as a multiple of a redis-py GET on loopback."""

import itertools
from functools import partial

import redis

from tests.benchmarks.report import Score
from tests.benchmarks.timing import Case, Timings, measure
from tests.benchmarks.workload import BYTES, JSON, KEYS, hold
from warmside._local.shared_memory import SharedMemory
from warmside.v1.values_pb2 import GetManyRequest, GetRequest
from warmside.v1.values_pb2_grpc import ValueServiceStub
from warmside.wire.address import FAST_SOCKET_NAME, SOCKET_NAME

_CALLS = 50
_ROUNDS = 30
_PLACES = {key: at for at, key in enumerate(KEYS)}


def run(fleet):
    server = fleet.server(lease=3)
    sidecar, *holders = fleet.sidecars(server, server, server, memory="64MiB")
    hold(sidecar.client(), BYTES)
    plain = fleet.stack.enter_context(redis.Redis.from_url(fleet.valkey.url))
    plain.mset(BYTES)
    by_call, absent, ledger = sidecar.client(), sidecar.client("absent"), sidecar.client("ledger")
    by_call._memory = SharedMemory(None, by_call.namespace)  # As in a container that has only the socket.
    absent.get_many(KEYS)
    fast, slow = (ValueServiceStub(sidecar.channel(name)) for name in (FAST_SOCKET_NAME, SOCKET_NAME))

    yardstick = Case("redis-py `GET`", plain.get, BYTES.get, 2 * _CALLS, is_peer=True)
    targets = [
        (Case("A hit by a call, with the shared table off", by_call.get, BYTES.get, _CALLS), 1.3),
        (Case("An absent key, read again", absent.get, lambda key: None, _CALLS), 1.5),
        (read := _read("Read from Redis", server, sidecar, "read", BYTES), 6),
        (_read("The same, JSON", server, sidecar, "read-json", JSON), None),
        (_write("Write", sidecar, [], "alone", BYTES), 8),
        (_write("Write with two other holders", sidecar, holders, "write", BYTES), 12),
        (_write("The same, JSON", sidecar, holders, "write-json", JSON), None),
        (_compute("`get_or_compute` that computes and stores", sidecar.client("compute")), 16),
        (_increment("`increment`", ledger), 10),
        (Case("`with lock`", partial(_lock, ledger), lambda key: True, _CALLS), 20),
        (Case("A hit by a grpcio stub, on `fast.sock`", partial(_get, fast), _one, _CALLS), None),
        (Case("The same, on `sidecar.sock`", partial(_get, slow), _one, _CALLS), None),
        (Case("100 hits by that stub, on `fast.sock`", partial(_get_many, fast), _hundred, _CALLS), None),
    ]
    cases = [yardstick, *(case for case, _ in targets)]
    measure(cases, KEYS, _ROUNDS)
    for namespace, tier in (("default", "memory"), ("read", "redis"), ("read-json", "redis")):
        stats = sidecar.client(namespace).stats()
        assert stats.tiers[tier].hits == stats.total_requests, f"not every read came from {tier}"
    yield Timings("One call, 1 KiB a value", cases, yardstick)
    for case, most in targets:
        if most:
            yield Score(f"{case.name}: time against GET", case.p50 / yardstick.p50, at_most=most)
    yield Score("Read from Redis: p99 against GET's median", read.p99 / yardstick.p50, at_most=15)


class _Reply:
    """Equal to a reply that has just these values."""

    def __init__(self, values):
        self._values = sorted(values)

    def __eq__(self, reply):
        entries = reply.entries if hasattr(reply, "entries") else [reply.entry]
        return sorted(entry.value.data for entry in entries) == self._values


def _get(stub, key):
    return stub.Get(GetRequest(key=key), timeout=10)


def _one(key):
    return _Reply([BYTES[key]])


def _batch(key):
    return [KEYS[_PLACES[key] - offset] for offset in range(100)]


def _get_many(stub, key):
    return stub.GetMany(GetManyRequest(keys=_batch(key)), timeout=10)


def _hundred(key):
    return _Reply(map(BYTES.get, _batch(key)))


def _lock(cache, key):
    with cache.lock(key) as lease:
        return lease.token > 0


def _increment(name, cache):
    counts = dict.fromkeys(KEYS, 0)

    def expected(key):
        counts[key] += 1
        return counts[key]

    return Case(name, cache.increment, expected, _CALLS)


def _compute(name, cache):
    """Each call has a key that nobody has asked for."""
    numbers, computed = itertools.count(), {}

    def compute(key):
        computed[fresh := f"{key}:{next(numbers)}"] = BYTES[key]
        result = cache.get_or_compute_result(fresh, lambda: BYTES[key], ttl=600)
        return result.value, result.stored

    def check_last_round(keys):
        assert cache.get_many(computed) == computed
        computed.clear()

    return Case(name, compute, lambda key: (BYTES[key], True), _CALLS, check_last_round)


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
