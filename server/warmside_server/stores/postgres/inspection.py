"""Reads the facts about a Postgres that `warmside doctor` judges."""

from typing import NamedTuple

from warmside_server.stores.postgres import schema
from warmside_server.stores.postgres.database import Database

_FACTS = """
    SELECT current_setting('server_version_num')::integer / 10000,
        coalesce(
            (SELECT pg_has_role(relowner, 'USAGE') FROM pg_class WHERE oid = to_regclass('warmside.fleet')),
            has_schema_privilege(to_regnamespace('warmside'), 'CREATE'),
            has_database_privilege(current_database(), 'CREATE')
        ),
        current_setting('fsync') = 'off',
        EXISTS (SELECT FROM pg_stat_replication) AND current_setting('synchronous_standby_names') = ''
"""


class Inspection(NamedTuple):
    major_version: int
    may_migrate: bool
    skips_sync: bool
    has_async_standby: bool
    schema_version: int


async def inspect(database: Database) -> Inspection:
    [facts] = await database.look(_FACTS)
    await schema.check_rights(database)
    async with database.connection() as connection:
        return Inspection._make((*facts, await schema.version_of(connection)))
