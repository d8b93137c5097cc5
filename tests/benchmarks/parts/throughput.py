"""Many calls at a time: hits from a native client and through the pipeline, and concurrent writes."""

import asyncio
import csv
import itertools
import queue
import re
import statistics
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import redis.asyncio
import uvloop

from tests.benchmarks.report import Score, table
from tests.benchmarks.timing import median_rates
from tests.benchmarks.workload import BYTES, KEYS, hold
from tests.support.samba import program
from warmside import AsyncClient
from warmside.v1.entry_pb2 import Value
from warmside.v1.pipeline_pb2 import PipelineCall, PipelineRequest
from warmside.v1.pipeline_pb2_grpc import PipelineServiceStub
from warmside.v1.values_pb2 import GetRequest, SetRequest
from warmside.v1.values_pb2_grpc import ValueServiceStub
from warmside.wire.address import FAST_SOCKET_NAME, SOCKET_NAME

_AT_ONCE = 64
_REQUESTS = 20_000
_TURN_SECONDS = 0.4
_ROUNDS = 7


class _Load:
    """A turn of `work` returns its rate, and the p50 and p99 of its calls in milliseconds."""

    def __init__(self, name, work):
        self.name, self._work, self._percentiles = name, work, []

    def __call__(self):
        rate, *percentiles = self._work()
        self._percentiles.append(percentiles)
        return rate

    def row(self, rate):
        medians = map(statistics.median, zip(*self._percentiles, strict=True))
        return self.name, f"{rate:,.0f}", *(f"{median:.2f}" for median in medians)


def run(fleet):
    sidecar = fleet.sidecar(fleet.server(lease=3), memory="64MiB")
    hold(sidecar.client(), BYTES)
    loop = fleet.stack.enter_context(asyncio.Runner(loop_factory=uvloop.new_event_loop)).get_loop()
    writer, pipeline = AsyncClient(sidecar.address, "writes"), PipelineServiceStub(sidecar.channel()).Pipeline
    plain = redis.asyncio.Redis.from_url(fleet.valkey.url)
    for close in (writer.close, plain.aclose):
        fleet.stack.callback(lambda close=close: loop.run_until_complete(close()))
    blocking = sidecar.client("writes")
    check = partial(_check_writes, blocking)

    def write_to_redis():
        written, *figures = loop.run_until_complete(_write(plain, _AT_ONCE))
        assert fleet.redis.mget(written) == [BYTES[key] for key in written]
        return figures

    loads = [
        _Load("`redis-benchmark -c 64`, GET", _redis_benchmark(fleet)),
        _Load("h2load, hits on `fast.sock`", _h2load(fleet, sidecar, FAST_SOCKET_NAME, _REQUESTS)),
        _Load("redis.asyncio `set`, 64 writers", write_to_redis),
        _Load("`AsyncClient.set`, 64 writers", lambda: check(*loop.run_until_complete(_write(writer, _AT_ONCE)))),
        _Load("`AsyncClient.set`, one writer", lambda: check(*loop.run_until_complete(_write(writer, 1)))),
        _Load("`Client.set`, 64 threads", lambda: check(*_write_in_threads(blocking))),
        _Load("h2load, hits on `sidecar.sock`", _h2load(fleet, sidecar, SOCKET_NAME, _REQUESTS // 10)),
        _Load("Pipeline, hits", partial(_pipelined_hits, pipeline, _AT_ONCE)),
        _Load("Pipeline, writes", lambda: check(*_pipelined_writes(pipeline))),
    ]
    rates = redis_gets, hits, redis_sets, sets, *_ = median_rates(loads, _ROUNDS)
    stats = sidecar.client().stats()
    assert stats.tiers["memory"].hits == stats.total_requests > _ROUNDS * _REQUESTS, "not every read was a memory hit"
    header = "64 calls at a time, 1 KiB a value", "Calls a second", "p50 (ms)", "p99 (ms)"
    yield table(header, map(_Load.row, loads, rates))
    yield Score("Hits a second from h2load, against `redis-benchmark`", hits / redis_gets, at_least=1)
    yield Score("64 async writers' rate, against redis.asyncio's", sets / redis_sets, at_least=0.5)


def _redis_benchmark(fleet):
    """It reports two percentiles, and not each call's time."""
    fleet.redis.set("benchmark", BYTES[KEYS[0]])
    command = [program("redis-benchmark"), "-p", str(fleet.valkey.port), "-a", fleet.valkey.password, "--csv"]
    command += ["-c", str(_AT_ONCE), "-n", str(_REQUESTS), "GET", "benchmark"]

    def turn():
        before = fleet.redis.info("stats")["keyspace_hits"]
        [row] = csv.DictReader(subprocess.check_output(command, text=True, stderr=subprocess.DEVNULL).splitlines())
        assert fleet.redis.info("stats")["keyspace_hits"] >= before + _REQUESTS
        return float(row["rps"]), float(row["p50_latency_ms"]), float(row["p99_latency_ms"])

    return turn


def _h2load(fleet, sidecar, socket, requests):
    """h2load cannot compare bodies. One answer is compared here, and the bytes of all must add up to its length."""
    request, body, log = GetRequest(key=KEYS[0]), fleet.folder / "request", fleet.folder / "h2load.tsv"
    body.write_bytes(request.ByteSize().to_bytes(5, "big") + request.SerializeToString())
    answer = ValueServiceStub(sidecar.channel(socket)).Get(request)
    assert answer.entry.value.data == BYTES[KEYS[0]]
    command = [program("h2load"), f"-n{requests}", "-c4", f"-m{_AT_ONCE // 4}", "-d", body, "--log-file", log]
    command += ["-H", "content-type: application/grpc", "-H", "te: trailers", "-B", sidecar.target(socket)]

    def turn():
        log.unlink(missing_ok=True)
        report = subprocess.check_output([*command, "http://localhost/warmside.v1.ValueService/Get"], text=True)
        assert f"({requests * (5 + answer.ByteSize())}) data" in report, report
        milliseconds = [int(line.split()[2]) / 1000 for line in log.read_text().splitlines()]
        return float(re.search(r"([\d.]+) req/s", report)[1]), *_percentiles(milliseconds)

    return turn


def _percentiles(milliseconds):
    percentiles = statistics.quantiles(milliseconds, n=100)
    return percentiles[49], percentiles[98]


def _pipelined(pipeline, at_once, call_for, on_answer):
    """Keeps `at_once` calls on their way: each frame of answers is followed by one with as many calls."""
    requests, numbers, sent, milliseconds = queue.SimpleQueue(), itertools.count(), {}, []

    def send(count):
        fresh = dict.fromkeys(itertools.islice(numbers, count), time.perf_counter())
        sent.update(fresh)
        requests.put(PipelineRequest(calls=map(call_for, fresh)))

    began = time.perf_counter()
    send(at_once)
    for frame in pipeline(iter(requests.get, None)):
        for answer in frame.answers:
            on_answer(answer)
            milliseconds.append(1000 * (time.perf_counter() - sent.pop(answer.id)))
        if time.perf_counter() < began + _TURN_SECONDS:
            send(len(frame.answers))
        elif not sent:
            requests.put(None)
    return len(milliseconds) / (time.perf_counter() - began), *_percentiles(milliseconds)


def _key(number):
    return KEYS[number % len(KEYS)]


def _pipelined_hits(pipeline, at_once):
    def check(answer):
        assert answer.get.entry.value.data == BYTES[_key(answer.id)]

    return _pipelined(pipeline, at_once, lambda number: PipelineCall(id=number, get={"key": _key(number)}), check)


def _pipelined_writes(pipeline):
    versions = {}

    def call_for(number):
        value = Value(data=BYTES[_key(number)])
        return PipelineCall(id=number, set=SetRequest(namespace="writes", key=_key(number), value=value))

    def note(answer):
        assert answer.set.stored
        versions[_key(answer.id)] = answer.set.version

    return versions, *_pipelined(pipeline, _AT_ONCE, call_for, note)


async def _write(cache, writers):
    versions, milliseconds, began = {}, [], time.perf_counter()

    async def keep_writing(own_keys):
        for key in itertools.cycle(own_keys):
            if (started := time.perf_counter()) > began + _TURN_SECONDS:
                return
            versions[key] = await cache.set(key, BYTES[key])
            milliseconds.append(1000 * (time.perf_counter() - started))

    await asyncio.gather(*(keep_writing(KEYS[first::writers]) for first in range(writers)))
    return versions, len(milliseconds) / (time.perf_counter() - began), *_percentiles(milliseconds)


def _write_in_threads(cache):
    versions, milliseconds, began = {}, [], time.perf_counter()

    def keep_writing(first):
        for key in itertools.cycle(KEYS[first::_AT_ONCE]):
            if (started := time.perf_counter()) > began + _TURN_SECONDS:
                return
            versions[key] = cache.set(key, BYTES[key])
            milliseconds.append(1000 * (time.perf_counter() - started))

    with ThreadPoolExecutor(_AT_ONCE) as threads:
        list(threads.map(keep_writing, range(_AT_ONCE)))
    return versions, len(milliseconds) / (time.perf_counter() - began), *_percentiles(milliseconds)


def _check_writes(reader, versions, *figures):
    stored = {key: (entry.version, entry.value) for key, entry in reader.get_entries(versions).items()}
    assert stored == {key: (version, BYTES[key]) for key, version in versions.items()}
    return figures
