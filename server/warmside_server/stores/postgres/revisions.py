"""Counts the changes of a file that left its size and timestamps as they were."""

import math

from warmside_server.stores.postgres.database import Database

_CURRENT = "SELECT revision, extract(epoch FROM now() - revised_at) FROM warmside.revisions WHERE stat_version = $1"
_ADVANCE = """
    INSERT INTO warmside.revisions AS r VALUES ($1, 1, now())
    ON CONFLICT (stat_version) DO UPDATE SET revision = r.revision + 1, revised_at = now() WHERE r.revision = $2
"""


class Revisions:
    def __init__(self, database: Database) -> None:
        self._database = database

    async def current(self, stat_version: str) -> tuple[int, float]:
        """The revision, and its age in seconds."""
        rows = await self._database.read(_CURRENT, stat_version)
        return (rows[0][0], float(rows[0][1])) if rows else (0, math.inf)

    async def advance(self, stat_version: str, revision: int) -> None:
        """Does nothing if another server has already moved on from this revision."""
        await self._database.read(_ADVANCE, stat_version, revision)
