"""Migrations, the cutoff and the sweeper, on a real Postgres."""

import asyncio
from datetime import timedelta

import pytest

from tests.support.fleet import new_database
from warmside import InvalidArgument, Unavailable
from warmside.wire.clock import now
from warmside.wire.durations import NEVER_SECONDS
from warmside_server.stores.base import Expiry, Put
from warmside_server.stores.postgres import schema, sweeper
from warmside_server.stores.postgres.database import Database
from warmside_server.stores.postgres.endpoint import PostgresEndpoint
from warmside_server.stores.postgres.namespaces import NamespaceStore
from warmside_server.stores.postgres.purges import Purges
from warmside_server.stores.postgres.registry import Registry
from warmside_server.stores.postgres.store import PostgresStore
from warmside_server.stores.postgres.url_keys import UrlKeys
from warmside_server.stores.postgres.used_origins import UsedOrigins
from warmside_server.stores.redis.identity import RedisIdentity

HOUR, PAST = Expiry(3_600_000, relative=True), Expiry(1, relative=False)


@pytest.fixture
async def database(postgres):
    async with Database(PostgresEndpoint(new_database(postgres)), 4) as database:
        await asyncio.gather(*(schema.migrate(database, schema.migrations()) for _ in range(3)))
        await Registry(database, "test").view()
        yield database


async def put(database, keys, expiry=HOUR, tags=(), cutoff=None):
    for start in range(0, len(keys), 500):
        puts = [Put(key, 1, b"record", tags, expiry) for key in keys[start : start + 500]]
        await PostgresStore(database).put("n", puts, cutoff or now() + 60)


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


async def test_a_write_beyond_its_cutoff_changes_nothing(database):
    store = PostgresStore(database)
    await put(database, ["k"], tags=["t"])
    late = now() - 1
    for write in (
        put(database, ["late"], cutoff=late),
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
        await other_server.execute("SELECT pg_advisory_xact_lock($1)", sweeper.lock_of(database))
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


async def test_a_stamp_lasts_as_long_as_an_entry_has_it(database):
    async def tags_a_year_later():
        await database.read("UPDATE warmside.stamps SET keep_until = keep_until - interval '1 year'")
        await sweeper.sweep(database)
        return sorted(row[0] for row in await database.read("SELECT tag FROM warmside.stamps"))

    store, never = PostgresStore(database), Expiry(NEVER_SECONDS * 1000, relative=False)
    await put(database, ["touched"], tags=["kept"])
    await store.touch("n", ["touched"], never, now() + 60)
    await put(database, ["deleted"], never, tags=["idle"])
    assert await tags_a_year_later() == [b"", b"idle", b"kept"]
    await store.delete("n", ["deleted"], now() + 60)
    assert await tags_a_year_later() == [b"", b"kept"]
    assert await store.list_keys("n", "", "", 10) == (["touched"], "")


@pytest.mark.parametrize("version", [5, 8])
async def test_only_the_built_in_ttls_of_earlier_releases_are_dropped(postgres, version):
    async with Database(PostgresEndpoint(new_database(postgres)), 4) as database:
        await schema.migrate(database, schema.migrations()[:version])
        await database.read(
            """INSERT INTO warmside.namespaces VALUES ('declared', 600000, NULL, true, false),
            ('an-hour', 3600000, NULL, true, true), ('a-month', 2592000000, NULL, true, true),
            ('bounded', 600000, 3600000, true, true)"""
        )
        await database.read("SELECT warmside.put('n', 'k', 1, 'record', '{t}', now() + '1 hour', 0, NULL, NULL)")
        [row] = await database.read("SELECT * FROM warmside.entries")
        await schema.migrate(database, schema.migrations())
        _, policies = await NamespaceStore(database).load()
        assert {name: policy.default_ttl_ms for name, policy in policies.items()} == {
            "default": 600_000,
            "durable": None,
            "declared": None,
            "an-hour": 3_600_000,
            "a-month": 2_592_000_000,
            "bounded": 600_000,
        }
        [migrated] = await database.read("SELECT * FROM warmside.entries")
        assert dict(migrated) == dict(row) | {"failures": 0}


@pytest.mark.parametrize(
    ("version", "name", "details", "expected"),
    [
        (5, "", None, ""),
        (5, "a/1,b/", None, "a/1/0,b//0"),
        (8, "a/1,b/2", "a/1/70,b/2/80", "a/1/70,b/2/80"),
        (8, "a/1", "earlier/epoch/9", "a/1/0"),
    ],
)
async def test_the_recorded_redis_is_kept_by_the_migrations(postgres, version, name, details, expected):
    async with Database(PostgresEndpoint(new_database(postgres)), 1) as database:
        await schema.migrate(database, schema.migrations()[:version])
        await database.read("UPDATE warmside.fleet SET redis_identity = $1", name)
        if details:
            await database.read("UPDATE warmside.fleet SET redis_details = $1", details)
        await schema.migrate(database, schema.migrations())
        [(migrated,)] = await database.read("SELECT redis_details FROM warmside.fleet")
        assert (migrated, RedisIdentity.parse(migrated).name) == (expected, name)


async def test_what_the_release_with_schema_2_stored_opens_whole(postgres):
    async with Database(PostgresEndpoint(new_database(postgres)), 4) as database:
        await schema.migrate(database, schema.migrations()[:2])
        await database.read("SELECT warmside.put('n', 'k', 1, 'record', '{t}', now() + '1 hour', 0, NULL, NULL)")
        await database.read("INSERT INTO warmside.purges VALUES ('gone.mp4', 7)")
        await database.read("UPDATE warmside.fleet SET origin_had_files = true")
        [(secret,)] = await database.read("SELECT secret FROM warmside.url_keys")
        await schema.migrate(database, schema.migrations())
        await sweeper.sweep(database)
        assert await PostgresStore(database).list_keys("n", "", "", 10) == (["k"], "")
        assert (await Purges(database).generation_of("gone.mp4"), await UsedOrigins(database).had_files("/nas")) == (
            7,
            True,
        )
        assert [key.secret for key in await UrlKeys(database).current()] == [secret]


async def test_expired_locks_records_and_counters_are_swept_but_not_what_must_last(database):
    for name, span in ((b"expired", timedelta(0)), (b"live", timedelta(hours=1))):
        await database.read("SELECT FROM warmside.acquire_lock('n', $1, '', '', $2, NULL, 0)", name, span)
        query = "SELECT warmside.count('n', $1, 1, NULL, $2, NULL, NULL, NULL, $1, true, '', $2, NULL, NULL, NULL)"
        await database.read(query, name, span)
        await database.read("UPDATE warmside.counters SET kept_until = expires_at")
        query = "SELECT warmside.reserve($1, 'n', '', '', $1, '', '', '0', '0', $2, false, '')"
        await database.read(query, name, not span)
    await sweeper.sweep(database)
    for table, column in (("locks", "key"), ("counters", "key"), ("receipts", "id"), ("requests", "key")):
        assert [row[0] for row in await database.read(f"SELECT {column} FROM warmside.{table}")] == [b"live"]
