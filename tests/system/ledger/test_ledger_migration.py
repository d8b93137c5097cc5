"""Records, counters and receipts from the schemas of earlier releases."""

import asyncio
from contextlib import suppress
from functools import partial

import pytest

from tests.support.work import never
from warmside import Blocked
from warmside.v1.entry_pb2 import Entry
from warmside.wire import values
from warmside_common import records
from warmside_server.stores.base import row_id
from warmside_server.stores.postgres import schema
from warmside_server.stores.postgres.database import Database
from warmside_server.stores.postgres.endpoint import PostgresEndpoint


async def store_at(version, url):
    async with Database(PostgresEndpoint(url), 1) as database:
        await schema.migrate(database, schema.migrations()[:version])
        for key in ("done", "blocked"):
            query = "SELECT warmside.reserve($1, 'default', '', '', $2, 'r', '', '2 days', '0', false, false)"
            await database.read(query, row_id("default", "", "", key), key.encode())
        id, value = row_id("default", "", "", "done"), values.encode("paid")
        query = "SELECT warmside.settle_request($1, 'default', 'r', 'finalized', $2, $3)"
        await database.read(query, id, records.pack("default", Entry(key=id.hex(), value=value)), values.digest(value))
        query = "SELECT warmside.count('default', 'n', $1, NULL, '1 hour', $2, '1 day', NULL)"
        for amount, request_id in ((3, "first"), (4, "second")):
            await database.read(query, amount, row_id("default", "n", request_id))


@pytest.mark.parametrize("version", [5, 8])
def test_they_still_replay_and_count(fleet, version):
    asyncio.run(store_at(version, fleet.postgres_url))
    with fleet.server().client() as cache:
        assert cache.run_once("done", never) == "paid"
        assert cache.increment("n", 3, request_id="first") == 3
        assert [cache.counters.refund("n", of="second"), cache.counters.refund("n"), cache.increment("n")] == [3, 2, 3]
        assert 3000 < cache.counters.get("n").resets_in <= 3600
        with pytest.raises(Blocked):
            cache.run_once("blocked", never)
        cache.idempotency.resolve("blocked", release=True)
        with suppress(ZeroDivisionError):
            cache.run_once("blocked", lambda: cache.increment("n", 10) / 0)
        assert cache.run_once("blocked", partial(cache.increment, "n", 10)) == 13
