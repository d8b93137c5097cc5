"""Hits in Python, beside redis-py, DiskCache and cashews."""

import asyncio
import json
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial

import cashews
import diskcache
import redis.asyncio

from tests.benchmarks.report import Score, table
from tests.benchmarks.timing import Case, Timings, measure, median_rates
from tests.benchmarks.workload import BYTES, JSON, JSON_TEXTS, KEYS, hold
from tests.support.waiting import until
from warmside import AsyncClient, Client


def run(fleet):
    sidecar = fleet.sidecar(fleet.server(lease=3), memory="64MiB")
    loop = fleet.stack.enter_context(asyncio.Runner()).get_loop()
    of_bytes = _cases(fleet, sidecar, loop, "bytes", BYTES, BYTES, None)
    of_json = _cases(fleet, sidecar, loop, "json", JSON, JSON_TEXTS, json.loads)
    memoized = _memoized(sidecar.client("memoize"))
    measure([*of_bytes, memoized, *of_json], KEYS)
    for namespace in ("bytes", "json"):
        stats = sidecar.client(namespace).stats()
        assert stats.tiers["memory"].hits == stats.total_requests, "not every read was a memory hit"
    yield Timings("A hit, 1 KiB of bytes", [*of_bytes, memoized])
    yield Timings("A hit, 1 KiB of JSON", of_json)

    ours, ours_async, from_redis, _, from_disk, from_cashews = of_bytes
    for kind, hit in (("Sync", ours), ("Async", ours_async)):
        yield Score(f"{kind} hit: speed against redis-py", from_redis.p50 / hit.p50, at_least=40)
        yield Score(f"{kind} hit: speed against DiskCache", from_disk.p50 / hit.p50, at_least=2)
        yield Score(f"{kind} hit: speed against cashews", from_cashews.p50 / hit.p50, at_least=1)
    yield Score("JSON hit: time against DiskCache", of_json[0].p50 / of_json[4].p50, at_most=0.6)
    yield Score("`memoize` hit: speed against redis-py", from_redis.p50 / memoized.p50, at_least=8)
    yield from _two_processes(sidecar.address)


def _cases(fleet, sidecar, loop, namespace, values, in_redis, parse):
    ours, ours_async = sidecar.client(namespace), AsyncClient(sidecar.address, namespace)
    hold(ours, values)
    url = fleet.new_valkey().url
    plain, plain_async = fleet.stack.enter_context(redis.Redis.from_url(url)), redis.asyncio.Redis.from_url(url)
    plain.mset(in_redis)
    disk = fleet.stack.enter_context(diskcache.Cache(fleet.folder / f"diskcache-{namespace}"))
    for key, value in values.items():
        disk.set(key, value, expire=600)
    client_side = _working_cashews(fleet, loop, url, values)
    for close in (ours_async.close, plain_async.aclose):
        fleet.stack.callback(lambda close=close: loop.run_until_complete(close()))

    async def parsed(key):
        return parse(await plain_async.get(key))

    peer = partial(Case, is_peer=True)
    return [
        Case("Warmside `Client`", ours.get, values.get, 1000),
        Case("Warmside `AsyncClient`", ours_async.get, values.get, 1000, loop=loop),
        peer("redis-py on loopback", (lambda key: parse(plain.get(key))) if parse else plain.get, values.get, 200),
        peer("redis-py on loopback, async", parsed if parse else plain_async.get, values.get, 100, loop=loop),
        peer("DiskCache", disk.get, values.get, 500),
        peer("cashews, client-side", client_side.get, values.get, 500, loop=loop),
    ]


def _working_cashews(fleet, loop, url, values):
    """With redis-py's default protocol, cashews misses every invalidation. So this makes sure that it sees one."""
    reader, writer = cashews.Cache(), cashews.Cache()
    for each in (reader, writer):
        each.setup(url, client_side=True, protocol=2)
        fleet.stack.callback(lambda each=each: loop.run_until_complete(each.close()))

    async def sees(value):
        await asyncio.sleep(0)
        return await reader.get("changing") == value

    for value in (1, 2):
        loop.run_until_complete(writer.set("changing", value))
        until(lambda value=value: loop.run_until_complete(sees(value)))
    loop.run_until_complete(reader.set_many(values, expire=600))
    return reader


def _memoized(client):
    computed = []

    @client.memoize(ttl=600)
    def report(key: str, page: int) -> bytes:
        computed.append(key)
        return BYTES[key]

    for key in KEYS:
        report(key, 7)

    def expected(key):
        assert len(computed) == len(KEYS), "a result was computed again"
        return BYTES[key]

    return Case("Warmside `@memoize`, two arguments", partial(report, page=7), expected, 500)


def _two_processes(address):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:

        def rate_of(processes):
            start = time.monotonic() + 0.05
            return sum(pool.map(_hits_per_second, [address] * processes, [start] * processes))

        until(lambda: rate_of(2) and len(multiprocessing.active_children()) == 2)
        one, two = median_rates([partial(rate_of, 1), partial(rate_of, 2)], rounds=9)
    yield table(("Processes that read the same keys", "Hits a second"), [("1", f"{one:,.0f}"), ("2", f"{two:,.0f}")])
    yield Score("Hits from two processes, against one", two / one, at_least=1.8)


def _hits_per_second(address, start, seconds=0.25):
    """Counts only what falls into one window, which the processes share."""
    get, hits = _client(address).get, 0
    time.sleep(max(0, start - time.monotonic()))
    while time.monotonic() < start + seconds:
        for key in KEYS:
            assert get(key) == BYTES[key]
        hits += len(KEYS)
    return hits / (time.monotonic() - start)


@cache
def _client(address):
    return Client(address, "bytes")
