"""One server under 200 simulated sidecars. Their Links are real; they keep no copies, and share one process."""

import asyncio
import statistics
import time

import psutil
import uvloop

from tests.benchmarks.report import table
from warmside import AsyncClient
from warmside.v1 import link_pb2 as link
from warmside.v1.status_pb2 import HostStatus
from warmside.wire.address import HostPort
from warmside.wire.credentials import Credentials
from warmside_sidecar.link.session import Session

HOSTS = 200
_IDLE_SECONDS = 10
_WRITES = 100
_STATUS = HostStatus(activity={"tiers": [{"tier": tier, "hits": 9, "timed": 9, "seconds": 1} for tier in range(1, 5)]})
"""A real sidecar sends one each second."""


class Host:
    def __init__(self, address, number):
        self.leased, self.heard = asyncio.Event(), 0
        self._report_at = time.monotonic()
        self.session = Session(HostPort.parse(address), Credentials(), f"host-{number}", self)
        self.running = asyncio.create_task(self.session.run())

    def on_lease(self, session, deadline):
        self.leased.set()
        if time.monotonic() >= self._report_at:
            self._report_at += 1
            session.report_status(_STATUS)

    def on_changes(self, changes):
        self.heard += len(changes)

    def on_end(self, session):
        self.leased.clear()

    async def hold(self, key):
        fetch = link.FetchRequest(namespace="default", keys=[key], versions=[0])
        reply = asyncio.Future()
        self.session.request(reply.set_result, 0, fetch=fetch)
        assert (await reply).HasField("fetched")


def run(fleet):
    yield from uvloop.run(_measure(fleet.server(lease=3)))


async def _measure(server):
    process, hosts = psutil.Process(server.child.process.pid), []

    def processor_seconds():
        return sum(process.cpu_times()[:2])

    async def idle():
        before = processor_seconds()
        await asyncio.sleep(_IDLE_SECONDS)
        share = 100 * (processor_seconds() - before) / _IDLE_SECONDS
        return str(len(hosts)), f"{share:.1f}%", f"{process.memory_info().rss / 1e6:.0f} MB", str(process.num_fds())

    async def writes(cache, holders):
        waits, spent = [], 0
        for _ in range(_WRITES):
            await asyncio.gather(*(host.hold("k") for host in hosts[:holders]))
            heard, before, began = sum(host.heard for host in hosts), processor_seconds(), time.perf_counter()
            await cache.set("k", bytes(1024))
            waits.append(1000 * (time.perf_counter() - began))
            spent += processor_seconds() - before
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
    assert all(host.leased.is_set() for host in hosts), "a lease was lost"
    for host in hosts:
        host.session.leave()
        await host.running
        await host.session.aclose()
    return [
        table(("Idle sidecars", "Share of a core", "Memory", "Descriptors"), idling),
        table(("Holders of the key", "Write: p50 (ms)", "p99 (ms)", "Server's processor time (ms)"), writing),
    ]
