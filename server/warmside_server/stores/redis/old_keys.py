"""Removes the keys of past epochs, which would otherwise take room until they expire."""

import asyncio
from collections.abc import Collection

from warmside_server.stores.redis.primary import Redis
from warmside_server.stores.redis.store import PREFIX

_KEYS_AT_ONCE = 500
_PAUSE_SECONDS = 0.01


async def remove_keyspaces(redis: Redis, keyspaces: Collection[str]) -> None:
    """Other keyspaces stay, because another deployment may share this Redis."""
    prefixes = tuple(f"{PREFIX}{keyspace}:".encode() for keyspace in keyspaces)
    for url in redis.layout.primaries:
        cursor = None
        while cursor != b"0":
            cursor, keys = await redis.ask(url, "SCAN", cursor or 0, "MATCH", f"{PREFIX}*", "COUNT", _KEYS_AT_ONCE)
            # One by one, because in a Cluster they have different hash slots.
            await asyncio.gather(*(redis.ask(url, "UNLINK", key) for key in keys if key.startswith(prefixes)))
            await asyncio.sleep(_PAUSE_SECONDS)
