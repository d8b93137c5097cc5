"""The log of deleted files, for hosts that were disconnected."""

from datetime import timedelta

from warmside.v1.media_link_pb2 import Purge
from warmside_server.stores.postgres.database import Database

_PAGE = 1000

_RECORD = """
    WITH counted AS (UPDATE warmside.fleet SET purges = purges + 1 RETURNING purges)
    INSERT INTO warmside.purges SELECT $1, purges, now() + $2 FROM counted
    ON CONFLICT (identity) DO UPDATE SET generation = excluded.generation, expires_at = excluded.expires_at
    RETURNING generation
"""

# A host that is ahead of the fleet knew another database, and must start from the beginning.
_AFTER = f"""
    SELECT identity, generation FROM warmside.purges
    WHERE generation > (SELECT CASE WHEN $1 > purges THEN 0 ELSE $1 END FROM warmside.fleet)
    ORDER BY generation LIMIT {_PAGE}
"""


class Purges:
    def __init__(self, database: Database) -> None:
        self._database = database

    async def record(self, identity: str, keep_for: timedelta | None = None) -> int:
        return int((await self._database.write(_RECORD, identity, keep_for))[0][0])

    async def generation_of(self, identity: str) -> int:
        rows = await self._database.read("SELECT generation FROM warmside.purges WHERE identity = $1", identity)
        return int(rows[0][0]) if rows else 0

    async def after(self, generation: int) -> list[Purge]:
        return [Purge(identity=row[0], generation=row[1]) for row in await self._database.read(_AFTER, generation)]
