"""Records which origins have had files, to tell an empty origin from a missing mount."""

import os

from warmside_server.stores.postgres.database import Database

_HAD_FILES = """
    SELECT coalesce(bool_or(fingerprint = encode(sha256($1), 'hex')), (SELECT origin_had_files FROM warmside.fleet))
    FROM warmside.used_origins
"""


class UsedOrigins:
    def __init__(self, database: Database) -> None:
        self._database = database

    async def had_files(self, origin: str) -> bool:
        return bool((await self._database.read(_HAD_FILES, os.fsencode(origin)))[0][0])

    async def note_has_files(self, origin: str) -> None:
        query = "INSERT INTO warmside.used_origins VALUES (encode(sha256($1), 'hex')) ON CONFLICT DO NOTHING"
        await self._database.read(query, os.fsencode(origin))
