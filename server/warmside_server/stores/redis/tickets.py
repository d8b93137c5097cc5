"""A term's ticket: a key without which the term gets no grace. Any loss of the key is therefore safe."""

import secrets

from warmside_server.stores.redis.primary import Primaries, Script
from warmside_server.stores.redis.store import PREFIX

_ISSUE = Script("#!lua flags=allow-oom\nreturn redis.call('SET', KEYS[1], ARGV[1], 'EX', ARGV[2])")


class Ticket:
    def __init__(self, primary: Primaries, server_id: str, term: int) -> None:
        self._primary = primary
        self._key = f"{PREFIX}grace:{server_id}:{term}".encode()

    async def issue(self, seconds: int) -> bytes:
        """Each ticket is different, so that a delayed write cannot bring back one that was revoked."""
        await self._primary.run(_ISSUE, self._key, number := secrets.token_hex(8).encode(), seconds)
        return number

    async def extend(self, seconds: int) -> None:
        await self._primary.command("EXPIRE", self._key, seconds)

    async def is_valid(self, number: bytes) -> bool:
        return bool(await self._primary.command("GET", self._key) == number)

    async def revoke(self) -> None:
        if await self._primary.command("EXISTS", self._key):  # Redis may be refusing writes.
            await self._primary.command("DEL", self._key)
