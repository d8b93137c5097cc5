"""Servers under 200 simulated sidecars. Their Links are real; they keep no copies, and share one process."""

import asyncio
import statistics
import time

import psutil
import uvloop

from tests.benchmarks.report import table
from tests.benchmarks.timing import processor_seconds
from tests.support.hosts import Host
from warmside import AsyncClient
from warmside.v1 import link_pb2 as link

HOSTS = 200
_IDLE_SECONDS = 10
_WRITES = 100
_LOAD_SECONDS = 8
_KEYS_IN_A_REQUEST = 1, 32


async def _hold(host, key):
    assert (await host.ask(fetch=link.FetchRequest(namespace="default", keys=[key], versions=[0]))).HasField("fetched")


async def _write_until(host, end, keys):
    """The number of keys that it has written."""
    items = [{"key": f"{id(host)} {number}", "value": {"data": bytes(1024)}} for number in range(keys)]
    commit, written = link.CommitRequest(namespace="default", operation=link.OPERATION_SET, items=items), 0
    while time.monotonic() < end:
        reply = await host.ask(1024 * keys, keys=keys, writing=True, commit=commit)
        written += sum(outcome.applied for outcome in reply.committed.outcomes)
    return written


def run(fleet):
    servers = [fleet.server(lease=3)]
    yield from uvloop.run(_measure(servers[0]))
    alone = uvloop.run(_costs_of_writes(servers, fleet.valkey))
    servers += fleet.servers({}, {}, {}, lease=3)
    rows = []
    for keys, (own, redis), (of_four, _) in zip(
        _KEYS_IN_A_REQUEST, alone, uvloop.run(_costs_of_writes(servers, fleet.valkey)), strict=True
    ):
        for_each_peer = (of_four - own) / 3
        rates = (1e6 * count / (own + (count - 1) * for_each_peer) for count in (1, 4, 16))
        costs = (f"{cost:.0f}" for cost in (own, for_each_peer, redis))
        rows.append((str(keys), *costs, *(f"{round(rate, -2):,.0f}" for rate in rates)))
    costs = "Its server (µs)", "Each other server (µs)", "Redis (µs)"
    yield table(("Keys in a request", *costs, "Writes a second: 1 server", "4", "16"), rows)


async def _costs_of_writes(servers, valkey):
    """The processor time of all servers, and that of Redis, for each key."""
    hosts, costs = [], []
    for number in range(HOSTS // 2):
        hosts.append(Host(servers[number % len(servers)].address, number))
        await hosts[-1].leased.wait()
    for keys in _KEYS_IN_A_REQUEST:
        before, end = (processor_seconds(servers), processor_seconds([valkey])), time.monotonic() + _LOAD_SECONDS
        written = sum(await asyncio.gather(*(_write_until(host, end, keys) for host in hosts)))
        spent = processor_seconds(servers) - before[0], processor_seconds([valkey]) - before[1]
        costs.append([1e6 * seconds / written for seconds in spent])
    for host in hosts:
        await host.leave()
    return costs


async def _measure(server):
    process, hosts = psutil.Process(server.child.process.pid), []

    async def idle():
        before = processor_seconds([server])
        await asyncio.sleep(_IDLE_SECONDS)
        share = 100 * (processor_seconds([server]) - before) / _IDLE_SECONDS
        return str(len(hosts)), f"{share:.1f}%", f"{process.memory_info().rss / 1e6:.0f} MB", str(process.num_fds())

    async def writes(cache, holders):
        waits, spent = [], 0
        for _ in range(_WRITES):
            await asyncio.gather(*(_hold(host, "k") for host in hosts[:holders]))
            heard, before, began = sum(host.heard for host in hosts), processor_seconds([server]), time.perf_counter()
            await cache.set("k", bytes(1024))
            waits.append(1000 * (time.perf_counter() - began))
            spent += processor_seconds([server]) - before
            assert sum(host.heard for host in hosts) == heard + holders
        p99 = statistics.quantiles(waits, n=100)[98]
        return str(holders), f"{statistics.median(waits):.1f}", f"{p99:.1f}", f"{1000 * spent / _WRITES:.1f}"

    idling = [await idle()]
    for number in range(HOSTS):
        hosts.append(Host(server.address, number))
        await hosts[-1].leased.wait()
    idling.append(await idle())
    async with AsyncClient(server.address) as cache:
        writing = [await writes(cache, holders) for holders in (1, 10, HOSTS)]
    for host in hosts:
        await host.leave()
    return [
        table(("Idle sidecars", "Share of a core", "Memory", "Descriptors"), idling),
        table(("Holders of the key", "Write: p50 (ms)", "p99 (ms)", "Server's processor time (ms)"), writing),
    ]
