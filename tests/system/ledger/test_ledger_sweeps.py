"""What the counters remember as the days pass, and that it is swept in the end."""

import asyncio
from contextlib import suppress
from functools import partial

import pytest

from warmside import Conflict
from warmside_server.stores.postgres import sweeper
from warmside_server.stores.postgres.database import Database
from warmside_server.stores.postgres.endpoint import PostgresEndpoint

TIMES = {
    "requests": ("last_used_at", "lapses_at", "expires_at"),
    "counters": ("expires_at", "kept_until", "ambiguous_until"),
    "receipts": ("expires_at",),
    "tallies": ("expires_at",),
}


def let_hours_pass(fleet, hours):
    async def sweep():
        async with Database(PostgresEndpoint(fleet.postgres_url), 1) as database:
            await sweeper.sweep(database)

    for table, columns in TIMES.items():
        changes = ", ".join(f"{column} = {column} - interval '{hours} hours'" for column in columns)
        fleet.sql(f"UPDATE warmside.{table} SET {changes}")
    asyncio.run(sweep())


def test_a_retry_after_days_counts_once(fleet):
    def grant(key, failure=None):
        counts = [cache.increment(key, 10), cache.increment(key, 5, request_id="r")]
        if failure:
            raise failure
        return counts

    with fleet.server().client() as cache:
        for key, failure in (("freed", KeyError), ("blocked", TimeoutError)):
            with suppress(failure):
                cache.run_once(key, partial(grant, key, failure))
            cache.increment(key, 100)
        let_hours_pass(fleet, 47)
        assert cache.run_once("freed", partial(grant, "freed")) == [10, 15]
        let_hours_pass(fleet, 24 * 400)
        cache.idempotency.resolve("blocked", release=True)
        assert cache.run_once("blocked", partial(grant, "blocked")) == [10, 15]
        assert cache.run_once("freed", partial(grant, "freed")) == [125, 130]
        assert cache.counters.get("blocked").count == 115
    let_hours_pass(fleet, 49)
    assert [fleet.sql(f"SELECT FROM warmside.{table}") for table in ("requests", "tallies", "receipts")] == [[]] * 3


def test_a_window_is_remembered_for_a_day_or_for_its_length(fleet):
    server = fleet.server()
    with server.client() as cache, server.client() as other:
        windows = {"hourly": 3600, "weekly": 7 * 86400}
        cache.increment("weekly", ttl=windows["weekly"])
        let_hours_pass(fleet, 12 * 24)
        cache.increment("hourly", ttl=windows["hourly"])
        let_hours_pass(fleet, 24)
        for key, ttl in windows.items():
            cache.increment(key, 2, ttl=ttl)
            with pytest.raises(Conflict):
                other.counters.refund(key)
    let_hours_pass(fleet, 15 * 24)
    assert fleet.sql("SELECT FROM warmside.counters") == []
