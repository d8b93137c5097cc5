"""Locks, idempotency and counters beside the bare SQL that they need, and the memory that an upload takes."""

import asyncio
import itertools
import time

import asyncpg
import psutil

from tests.benchmarks.report import table
from tests.benchmarks.timing import Case, measure

MIB = 1 << 20
RESPONSE = bytes(1024)
TABLES = """
    CREATE TABLE bare_locks (key text PRIMARY KEY, token bigserial, expires_at timestamptz);
    CREATE TABLE bare_requests (key text PRIMARY KEY, response bytea, last_used timestamptz);
    CREATE TABLE bare_counters (key text PRIMARY KEY, count bigint);
"""
ACQUIRE = """
    INSERT INTO bare_locks VALUES ($1, DEFAULT, now() + '15 s') ON CONFLICT (key)
    DO UPDATE SET token = excluded.token, expires_at = excluded.expires_at
    WHERE bare_locks.expires_at < now() RETURNING token
"""
RESERVE = """
    INSERT INTO bare_requests VALUES ($1, NULL, now())
    ON CONFLICT (key) DO UPDATE SET last_used = now() RETURNING response
"""
COUNT = """
    INSERT INTO bare_counters VALUES ($1, 1)
    ON CONFLICT (key) DO UPDATE SET count = bare_counters.count + 1 RETURNING count
"""


def run(fleet):
    cache, fresh = fleet.sidecar(fleet.server(lease=3)).client(), map(str, itertools.count())
    loop = fleet.stack.enter_context(asyncio.Runner()).get_loop()
    connection = loop.run_until_complete(asyncpg.connect(fleet.postgres_url))
    fleet.stack.callback(connection.terminate)
    loop.run_until_complete(connection.execute(TABLES))

    def sql(query, *arguments):
        return loop.run_until_complete(connection.fetchval(query, *arguments))

    def lock(key):
        with cache.lock(key) as lease:
            return lease.token > 0

    def bare_lock(key):
        return sql("DELETE FROM bare_locks WHERE key = $1 AND token = $2 RETURNING true", key, sql(ACQUIRE, key))

    def bare_once(key):
        return sql(RESERVE, key) or sql(
            "UPDATE bare_requests SET response = $2 WHERE key = $1 RETURNING response", key, RESPONSE
        )

    def once(key):
        return cache.run_once(key, lambda: RESPONSE)

    pairs = {
        "`with cache.lock`": (lock, bare_lock, True),
        "`run_once`, the first time": (lambda _: once(next(fresh)), lambda _: bare_once(next(fresh)), RESPONSE),
        "`run_once`, a replay": (once, bare_once, RESPONSE),
        "`increment`": (lambda key: cache.increment(key) > 0, lambda key: sql(COUNT, key) > 0, True),
    }
    cases = {
        name: [Case(name, work, lambda _, answer=expected: answer, 20) for work in works]
        for name, (*works, expected) in pairs.items()
    }
    measure([case for pair in cases.values() for case in pair], [f"key:{number}" for number in range(20)], rounds=40)
    rows = [
        (name, *(f"{case.p50 / 1000:.2f}, {case.p99 / 1000:.2f}" for case in pair), f"{pair[0].p50 / pair[1].p50:.1f}")
        for name, pair in cases.items()
    ]
    yield table(("Round trips", "Warmside: p50, p99 (ms)", "Bare SQL: p50, p99 (ms)", "Ratio of medians"), rows)
    yield from _upload(fleet)


def _upload(fleet):
    server = fleet.server(lease=3)
    sidecar = fleet.sidecar(server)
    processes = [psutil.Process(pid) for pid in (None, sidecar.child.process.pid, server.child.process.pid)]

    def row(mebibytes):
        sizes = []

        def pieces():
            for _ in range(mebibytes):
                sizes.append(sum(process.memory_info().rss for process in processes))
                yield bytes(MIB)

        began = time.perf_counter()
        assert sidecar.client().files.put(str(mebibytes), pieces()).size == mebibytes * MIB
        rate = mebibytes * MIB / 1e6 / (time.perf_counter() - began)
        return f"{mebibytes:,} MiB", f"{rate:,.0f} MB/s", f"{max(sizes) / 1e6:,.0f} MB"

    yield table(("`files.put` to a folder", "Rate", "Peak memory of app, sidecar and server"), [row(64), row(2048)])
