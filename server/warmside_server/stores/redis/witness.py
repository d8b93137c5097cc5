"""Makes a replication id for a primary that shows none, as hosted ones do. A new id starts a new epoch.

The id is stored in Redis. Each server is a witness: it keeps one connection, and writes numbered beats through it.

* A replica has the writes up to some moment, and no later ones. Every witness beats after each write, before the write
  is acknowledged. So if Redis has lost the write, it has lost those beats too. A witness that misses its last beat
  replaces the id.
* A witness with a new connection may have missed some writes. It keeps the id only if it sees another witness beat.
"""

import asyncio
import math
import secrets
from importlib.resources import files

from warmside.wire.clock import now
from warmside_common.tasks import Tasks
from warmside_server.stores.redis.connection import RedisConnection
from warmside_server.stores.redis.node import Node

KEY = "warmside:history"

_BEAT = files("warmside_server.stores.redis").joinpath("scripts/witness.lua").read_text()
_WAIT_FOR_OTHERS_SECONDS = 1.0
"""Twice the longest time between a server's beats."""
_POLL_SECONDS = 0.05


class Witness:
    def __init__(self, url: str, key: bytes) -> None:
        self.key = key
        self._name = secrets.token_hex(8)
        self._node = Node(url, self._introduce, trusted_idle_seconds=math.inf)
        self._turn = asyncio.Lock()
        self._tasks = Tasks()
        self._id, self._last_beat, self._last_sent = "", 0, 0.0

    async def beat(self) -> str:
        """Return the id, from a beat that began after this call. Concurrent callers share beats."""
        return await self._tasks.finish(self._beat_after(now()))

    async def has_same_data(self, connection: RedisConnection) -> bool:
        """Whether another connection shows the last beat. The address may have moved since the witness connected."""
        last_beat = self._last_beat
        return int(await connection.ask("HGET", self.key, self._name) or 0) >= last_beat

    async def aclose(self) -> None:
        await self._tasks.cancel()
        await self._node.close()

    async def _beat_after(self, time: float) -> str:
        async with self._turn:
            if self._last_sent <= time:
                sent = now()
                id, self._last_beat = await self._node.command(*self._command())
                self._id, self._last_sent = id.decode(), sent
            return self._id

    async def _introduce(self, connection: RedisConnection) -> bool:
        id, first_beat = await connection.ask("HMGET", self.key, "id", "beats")
        deadline = now() + _WAIT_FOR_OTHERS_SECONDS
        while id and now() < deadline:
            await asyncio.sleep(_POLL_SECONDS)
            beat, own_beat = await connection.ask("HMGET", self.key, "beats", self._name)
            if beat not in (first_beat, own_beat):
                return True
        await connection.ask(*self._command(distrusted=id or b""))
        return True

    def _command(self, distrusted: bytes = b"") -> tuple[object, ...]:
        return "EVAL", _BEAT, 1, self.key, self._name, self._last_beat, distrusted, secrets.token_hex(20)
