"""Brings the schema up to date. A migration that has been released is never edited.

Servers of different schema versions never run together. A server refuses a schema that is newer than it knows, and does
not migrate one that other servers are using.
"""

import asyncio
import functools
from importlib.resources import files

from warmside.errors import InvalidArgument
from warmside.wire.clock import now
from warmside_server.stores.base import Misconfigured
from warmside_server.stores.postgres.database import Database, PostgresConnection

_LOCK = 0x7761726D_00000001
_MAX_MIGRATION_SECONDS = 600
_POLL_SECONDS = 0.1
_MISSING_RIGHTS = """
    SELECT format('%s on %s', action, oid::regclass)
    FROM pg_class, unnest(ARRAY['SELECT', 'INSERT', 'UPDATE', 'DELETE']) AS action
    WHERE relnamespace = to_regnamespace('warmside') AND relkind = 'r' AND NOT has_table_privilege(oid, action)
    UNION ALL
    SELECT format('USAGE on %s', seqrelid::regclass) FROM pg_sequence
    WHERE seqrelid = to_regclass('warmside.tokens') AND NOT has_sequence_privilege(seqrelid, 'USAGE')
    UNION ALL
    SELECT 'default_transaction_read_only to be off' WHERE current_setting('default_transaction_read_only') = 'on'
    UNION ALL
    SELECT format('EXECUTE on %s', oid::regproc) FROM pg_proc
    WHERE pronamespace = to_regnamespace('warmside') AND NOT has_function_privilege(oid, 'EXECUTE')
"""


@functools.cache
def migrations() -> list[str]:
    """The SQL of schema versions 1, 2, and so on."""
    folder = files("warmside_server.stores.postgres").joinpath("migrations")
    return [path.read_text() for path in sorted(folder.iterdir(), key=lambda path: path.name)]


async def migrate(database: Database, steps: list[str]) -> None:
    await database.read("SELECT 1")  # Notices an unreachable database sooner than the long deadline would.
    async with database.transaction(_MAX_MIGRATION_SECONDS) as connection:
        await connection.execute("SELECT pg_advisory_xact_lock($1)", _LOCK)
        # The start then says what it is waiting for, such as a backup, and tries again.
        await connection.execute("SET LOCAL lock_timeout = '200ms'")
        if await connection.fetchval("SELECT to_regclass('warmside.migrations')") is None:
            # IF NOT EXISTS would need the right to create schemas, even if this one exists.
            if await connection.fetchval("SELECT to_regnamespace('warmside')") is None:
                await connection.execute("CREATE SCHEMA warmside")
            await connection.execute(
                """CREATE TABLE warmside.migrations (
                    version integer PRIMARY KEY, applied_at timestamptz NOT NULL DEFAULT now()
                )"""
            )
        current = await version_of(connection)
        if current > len(steps):
            raise InvalidArgument(
                f"{database.name} has schema version {current}, but this Warmside knows only {len(steps)}: upgrade it"
            )
        if 0 < current < len(steps):
            if address := await _running_server(connection):
                raise InvalidArgument(
                    f"the server at {address} is of an earlier Warmside release: stop all such servers, and start again"
                )
            # This ends the term of any server that is only frozen or cut off.
            await connection.execute("UPDATE warmside.fleet SET epoch = epoch + 1")
        for version, step in enumerate(steps[current:], start=current + 1):
            await connection.execute(step)
            await connection.execute("INSERT INTO warmside.migrations (version) VALUES ($1)", version)


async def check_rights(database: Database) -> None:
    """A user who does not own the schema may lack a right that only a later call would need."""
    if missing := await database.look(_MISSING_RIGHTS):
        raise Misconfigured(f"{database.name} refuses a right to this user: it needs {missing[0][0]}")


async def version_of(connection: PostgresConnection) -> int:
    """Versions 6 to 8 may be recorded in a table of their own."""
    latest = [
        await connection.fetchval(f"SELECT max(version) FROM warmside.{table}")
        for table in ("migrations", "compatible_migrations")
        if await connection.fetchval(f"SELECT to_regclass('warmside.{table}')")
    ]
    return int(max(filter(None, latest), default=0))


async def _running_server(connection: PostgresConnection) -> str | None:
    """The address of a server that renews its lease. One that has crashed leaves a row that does not change."""
    query = "SELECT address, id, term, beat FROM warmside.servers"
    before = set(map(tuple, await connection.fetch(query)))
    deadline = now() + await connection.fetchval("SELECT coalesce(max(lease_seconds), 0) FROM warmside.servers")
    while now() < deadline:
        await asyncio.sleep(_POLL_SECONDS)
        if changed := set(map(tuple, await connection.fetch(query))) - before:
            return str(min(changed)[0])
    return None
