"""Reads the facts about a Postgres that `warmside doctor` judges."""

from typing import NamedTuple

from warmside_server.stores.postgres import schema
from warmside_server.stores.postgres.database import Database

_FACTS = """
    SELECT current_setting('server_version_num')::integer / 10000, to_regclass('warmside.migrations') IS NOT NULL,
        has_database_privilege(current_database(), 'CREATE'),
        current_setting('fsync') = 'off' OR current_setting('synchronous_commit') = 'off',
        EXISTS (SELECT FROM pg_stat_replication) AND current_setting('synchronous_standby_names') = ''
"""


class Inspection(NamedTuple):
    major_version: int
    has_schema: bool
    may_create: bool
    skips_sync: bool
    has_async_standby: bool
    required_version: int
    schema_version: int


async def inspect(database: Database) -> Inspection:
    [(major, has_schema, may_create, skips_sync, has_async_standby)] = await database.read(_FACTS)
    async with database.connection() as connection:
        versions = await schema.versions(connection)
    return Inspection(major, has_schema, may_create, skips_sync, has_async_standby, *versions)
