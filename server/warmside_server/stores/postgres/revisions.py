"""Counts the changes of a file that left its size and timestamps as they were."""

from warmside_server.stores.postgres.database import Database

_CURRENT = "SELECT revision FROM warmside.revisions WHERE stat_version = $1"
_ADVANCE = """
    INSERT INTO warmside.revisions AS r VALUES ($1, 1)
    ON CONFLICT (stat_version) DO UPDATE SET revision = r.revision + 1 WHERE r.revision = $2
"""


class Revisions:
    def __init__(self, database: Database) -> None:
        self._database = database

    async def current(self, stat_version: str) -> int:
        rows = await self._database.read(_CURRENT, stat_version)
        return int(rows[0][0]) if rows else 0

    async def advance(self, stat_version: str, revision: int) -> None:
        """Does nothing if another server has already moved on from this revision."""
        await self._database.read(_ADVANCE, stat_version, revision)
