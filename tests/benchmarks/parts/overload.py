"""Work that arrives faster than it can be done, and the time after it."""

import asyncio
from contextlib import aclosing
from itertools import chain

import psutil
import uvloop

from tests.benchmarks.report import Score, table
from tests.support.crowd import OK, Crowd, outcomes
from tests.support.fleet import slow_down_entries
from warmside.wire.clock import now

_STAGES = {"0.5": 0.5, "1": 1, "2": 2, "10": 10, "0.5, after it": 0.5}
_STAGE_SECONDS = 6
_BYSTANDER_CALLS_A_SECOND = 50
_SLOW_KEY_SECONDS = 0.02
_HEADER = (
    *("Offered a second", "Successes a second", "Their p99 (ms)", "Refused", "Their p99 (ms)", "Other failures"),
    *("A bystander's p99 (ms)", "Peak of sidecar, server (MB)"),
)


def run(fleet):
    server = fleet.server(lease=3)
    server.client().namespaces.update("durable", durable=True)
    for name, namespace, keys, work, callers in (
        ("Durable writes", "durable", 1, "write", 512),
        ("Volatile writes", "volatile", 16, "write", 128),
        ("Computations", "volatile", 16, "compute", 128),
    ):
        sidecar = fleet.sidecar(server, memory="32MiB")
        yield from uvloop.run(_measure(fleet, name, Crowd(sidecar, namespace, keys), work, callers, sidecar, server))
        assert "no Link" not in sidecar.child.output(), "a lease was lost"
        sidecar.child.stop()


async def _measure(fleet, name, crowd, work, callers, sidecar, server):
    work, stages = getattr(crowd, work), {}
    async with aclosing(crowd), aclosing(Crowd(sidecar, "bystander", 1)) as bystander:
        await crowd.write_each_key()  # A new key costs Postgres more, so the capacity would grow during the run.
        await asyncio.to_thread(slow_down_entries, fleet, _SLOW_KEY_SECONDS)
        capacity = await crowd.capacity(work, callers, _STAGE_SECONDS)
        for stage, load in _STAGES.items():
            stages[stage] = (
                now(),
                *await asyncio.gather(
                    crowd.offer(work, load * capacity, _STAGE_SECONDS),
                    bystander.offer(bystander.write, _BYSTANDER_CALLS_A_SECOND, _STAGE_SECONDS),
                    _peak_megabytes(sidecar, server),
                ),
            )
    successes = [call.ended for call in chain(*(calls for _, calls, *_ in stages.values())) if call.outcome == OK]
    rows, rates = [], {}
    for stage, (began, calls, beside, peaks) in stages.items():
        rates[stage] = sum(began <= ended < began + _STAGE_SECONDS for ended in successes) / _STAGE_SECONDS
        counts = outcomes(calls)
        refused, failed = counts["Overloaded"], len(calls) - counts[OK] - counts["Overloaded"]
        unserved = f", and {count} failed" if (count := len(beside) - outcomes(beside)[OK]) else ""
        rows.append(
            (
                *(stage, f"{len(calls) / _STAGE_SECONDS:,.0f}", f"{rates[stage]:,.0f}", _p99(calls, OK)),
                *(f"{refused / len(calls):.0%}", _p99(calls, "Overloaded"), f"{failed:,}"),
                *(_p99(beside, OK) + unserved, ", ".join(f"{peak:.0f}" for peak in peaks)),
            )
        )
    return [
        table((f"{name}: times {capacity:,.0f} a second", *_HEADER), rows),
        Score(f"{name} at twice the capacity: successes against the capacity", rates["2"] / capacity, at_least=0.8),
    ]


async def _peak_megabytes(*nodes):
    processes, samples, end = [psutil.Process(node.child.process.pid) for node in nodes], [], now() + _STAGE_SECONDS
    while now() < end - 0.1:
        samples.append([process.memory_info().rss / 1e6 for process in processes])
        await asyncio.sleep(0.05)
    return list(map(max, zip(*samples, strict=True)))


def _p99(calls, outcome):
    seconds = sorted(call.ended - call.began for call in calls if call.outcome == outcome)
    return f"{1000 * seconds[int(0.99 * len(seconds))]:,.0f}" if seconds else ""
