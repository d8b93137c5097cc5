"""Migrations, the fence and the sweeper, on a real Postgres."""

import asyncio

import pytest

from tests.support.fleet import new_database
from warmside import InvalidArgument, Unavailable
from warmside.wire.clock import now
from warmside_server.postgres import schema, sweeper
from warmside_server.postgres.database import Database
from warmside_server.postgres.register import Register
from warmside_server.postgres.store import PostgresStore
from warmside_server.store import Expiry, Put, StoreClock

HOUR, PAST = Expiry(3_600_000, relative=True), Expiry(1, relative=False)


@pytest.fixture
async def database(postgres):
    async with Database(new_database(postgres), 4, StoreClock()) as database:
        await asyncio.gather(*(schema.migrate(database, schema.migrations()) for _ in range(3)))
        await Register(database, "test").view()
        yield database


async def put(database, keys, expiry=HOUR, tags=(), fence=None):
    for start in range(0, len(keys), 500):
        puts = [Put(key, 1, b"record", tags, expiry) for key in keys[start : start + 500]]
        await PostgresStore(database).put("n", puts, fence or now() + 60)


async def keys_in(database):
    return [row[0].decode() for row in await database.read("SELECT key FROM warmside.entries ORDER BY key")]


async def test_migrations_apply_once_and_keep_the_data(database):
    await put(database, ["k"])
    newer = [*schema.migrations(), "ALTER TABLE warmside.entries ADD COLUMN note text"]
    with pytest.raises(Unavailable, match="nonsense"):
        await schema.migrate(database, [*newer, "nonsense"])
    for _ in range(2):
        await schema.migrate(database, newer)
    assert [tuple(row) for row in await database.read("SELECT key, note FROM warmside.entries")] == [(b"k", None)]
    with pytest.raises(InvalidArgument, match="upgrade"):
        await schema.migrate(database, schema.migrations())


async def test_a_write_beyond_its_fence_changes_nothing(database):
    store = PostgresStore(database)
    await put(database, ["k"], tags=["t"])
    late = now() - 1
    for write in (
        put(database, ["late"], fence=late),
        store.delete("n", ["k"], late),
        store.invalidate("n", ["t"], late),
        store.clear("n", late),
    ):
        with pytest.raises(Unavailable, match="too late") as failure:
            await write
        assert failure.type is Unavailable
    assert await store.list_keys("n", "", "", 10) == (["k"], "")


async def test_expired_rows_go_in_batches_of_5000_by_one_server_at_a_time(database):
    await put(database, [f"expired{number}" for number in range(5200)], PAST)
    await put(database, ["live"])
    async with database.transaction() as other_server:
        await other_server.execute("SELECT pg_advisory_xact_lock($1)", sweeper.LOCK)
        assert await sweeper.sweep_batch(database) == 0
    assert [await sweeper.sweep_batch(database) for _ in range(3)] == [5000, 200, 0]
    assert await keys_in(database) == ["live"]


async def test_voided_rows_and_idle_stamps_are_swept_too(database):
    store = PostgresStore(database)
    await put(database, ["cleared"])
    await store.clear("n", now() + 60)
    await put(database, ["invalidated"], tags=["t", "u"])
    await store.invalidate("n", ["t"], now() + 60)
    await put(database, ["live"], tags=["t"])
    await put(database, ["expired"], PAST, tags=["idle"])
    await sweeper.sweep(database)
    assert await keys_in(database) == ["live"]
    assert await store.list_keys("n", "", "", 10) == (["live"], "")
    assert sorted(row[0] for row in await database.read("SELECT tag FROM warmside.stamps")) == [b"", b"t", b"u"]
