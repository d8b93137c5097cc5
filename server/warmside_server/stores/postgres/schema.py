"""Brings the schema up to date. A migration that has been released is never edited.

A server refuses a schema whose version in `migrations` it does not know. A migration that older servers can ignore says
so in its first line, and is recorded in `compatible_migrations` instead. So they can still start after it.
"""

from importlib.resources import files

from warmside.errors import InvalidArgument
from warmside_server.stores.base import Misconfigured
from warmside_server.stores.postgres.database import Connection, Database

_LOCK = 0x7761726D_00000001
_MAX_MIGRATION_SECONDS = 600
_COMPATIBLE = "-- Compatible with older servers."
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


def migrations() -> list[str]:
    """The SQL of schema versions 1, 2, and so on."""
    folder = files("warmside_server.stores.postgres").joinpath("migrations")
    return [path.read_text() for path in sorted(folder.iterdir(), key=lambda path: path.name)]


async def migrate(database: Database, steps: list[str]) -> None:
    await database.read("SELECT 1")  # Notices an unreachable database sooner than the long deadline would.
    async with database.transaction(_MAX_MIGRATION_SECONDS) as connection:
        await connection.execute("SELECT pg_advisory_xact_lock($1)", _LOCK)
        # Running servers would queue behind a migration that waits for a table, as during a backup. It is tried again.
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
        if await connection.fetchval("SELECT to_regclass('warmside.compatible_migrations')") is None:
            await connection.execute(
                "CREATE TABLE warmside.compatible_migrations (LIKE warmside.migrations INCLUDING ALL)"
            )
        required, current = await versions(connection)
        if required > len(steps):
            raise InvalidArgument(
                f"{database.name} has schema version {required}, but this Warmside knows only {len(steps)}: upgrade it"
            )
        for version, step in enumerate(steps[current:], start=current + 1):
            await connection.execute(step)
            table = "compatible_migrations" if step.startswith(_COMPATIBLE) else "migrations"
            await connection.execute(f"INSERT INTO warmside.{table} (version) VALUES ($1)", version)


async def check_rights(database: Database) -> None:
    """A user who does not own the schema may lack a right that only a later call would need."""
    if missing := await database.look(_MISSING_RIGHTS):
        raise Misconfigured(f"{database.name} refuses a right to this user: it needs {missing[0][0]}")


async def versions(connection: Connection) -> tuple[int, int]:
    """The latest version that a server must know, and the latest that has been applied."""
    latest = []
    for table in ("migrations", "compatible_migrations"):
        exists = await connection.fetchval(f"SELECT to_regclass('warmside.{table}')")
        latest.append((exists and await connection.fetchval(f"SELECT max(version) FROM warmside.{table}")) or 0)
    return latest[0], max(latest)
