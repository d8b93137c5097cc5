"""Brings the schema up to date. A migration that has been released is never edited."""

from importlib.resources import files

from warmside.errors import InvalidArgument
from warmside_server.stores.postgres.database import Database

_LOCK = 0x7761726D_00000001
_MAX_MIGRATION_SECONDS = 600


def migrations() -> list[str]:
    """The SQL of schema versions 1, 2, and so on."""
    folder = files("warmside_server.stores.postgres").joinpath("migrations")
    return [path.read_text() for path in sorted(folder.iterdir(), key=lambda path: path.name)]


async def migrate(database: Database, steps: list[str]) -> None:
    await database.read("SELECT 1")  # Notices an unreachable database sooner than the long deadline would.
    async with database.transaction(_MAX_MIGRATION_SECONDS) as connection:
        await connection.execute("SELECT pg_advisory_xact_lock($1)", _LOCK)
        if await connection.fetchval("SELECT to_regclass('warmside.migrations')") is None:
            await connection.execute(
                """CREATE SCHEMA IF NOT EXISTS warmside;
                CREATE TABLE warmside.migrations (
                    version integer PRIMARY KEY, applied_at timestamptz NOT NULL DEFAULT now()
                )"""
            )
        current = await connection.fetchval("SELECT coalesce(max(version), 0) FROM warmside.migrations")
        if current > len(steps):
            raise InvalidArgument(
                f"{database.name} has schema version {current}, but this Warmside knows only {len(steps)}: upgrade it"
            )
        for version, step in enumerate(steps[current:], start=current + 1):
            await connection.execute(step)
            await connection.execute("INSERT INTO warmside.migrations (version) VALUES ($1)", version)
