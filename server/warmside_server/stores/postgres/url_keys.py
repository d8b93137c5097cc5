"""The keys that sign URLs."""

import secrets
from datetime import timedelta

from warmside.v1.media_link_pb2 import UrlKey
from warmside_server.stores.postgres.database import Database

_CURRENT = """
    SELECT id, secret, expires_at FROM warmside.url_keys WHERE expires_at IS NULL OR expires_at > now() ORDER BY id DESC
"""


class UrlKeys:
    def __init__(self, database: Database) -> None:
        self._database = database

    async def current(self) -> list[UrlKey]:
        rows = await self._database.read(_CURRENT)
        return [UrlKey(id=id, secret=secret, expire_time=expires) for id, secret, expires in rows]

    async def rotate(self, grace: timedelta) -> int:
        async with self._database.transaction(writing=True) as connection:
            await connection.execute("LOCK warmside.url_keys IN EXCLUSIVE MODE")
            await connection.execute("UPDATE warmside.url_keys SET expires_at = least(expires_at, now() + $1)", grace)
            query = "INSERT INTO warmside.url_keys (secret) VALUES ($1) RETURNING id"
            return int(await connection.fetchval(query, secrets.token_bytes(32)))
