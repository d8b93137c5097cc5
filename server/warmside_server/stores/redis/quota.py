"""Bounds the bytes that one kind of bookkeeping about files takes in Redis. The files used longest ago lose theirs."""

import asyncio
from collections.abc import Sequence
from itertools import chain, islice

from warmside.wire.limits import MIB
from warmside_common.tasks import Tasks
from warmside_server.stores.redis.primary import Primaries, Script

_MAX_BYTES = 64 * MIB
_OVERHEAD_BYTES = 500
"""For each file: its keys, and its place here."""
_GATHER_SECONDS = 0.05
_BATCH = 500

# KEYS[1] orders the files by their last use. KEYS[1] .. ':bytes' has their sizes, and the sum under ''.
# ARGV: the budget, then (file, bytes)... Returns the files that must go.
_CHARGE = Script("""#!lua flags=allow-oom
local order, sizes, clock = KEYS[1], KEYS[1] .. ':bytes', redis.call('TIME')
if redis.call('EXISTS', order, sizes) == 1 then redis.call('UNLINK', order, sizes) end -- Redis has evicted one.
local total, gone = tonumber(redis.call('HGET', sizes, '') or 0), {}
for at = 2, #ARGV, 2 do
  total = total + ARGV[at + 1] - (redis.call('HGET', sizes, ARGV[at]) or 0)
  redis.call('HSET', sizes, ARGV[at], ARGV[at + 1])
  redis.call('ZADD', order, clock[1] + clock[2] / 1e6, ARGV[at])
end
while total > tonumber(ARGV[1]) and #gone < 2000 and redis.call('ZCARD', order) > 1 do
  local oldest = redis.call('ZPOPMIN', order)[1]
  total, gone[#gone + 1] = total - (redis.call('HGET', sizes, oldest) or 0), oldest
  redis.call('HDEL', sizes, oldest)
end
redis.call('HSET', sizes, '', string.format('%d', total))
for _, key in ipairs({order, sizes}) do redis.call('EXPIRE', key, 30 * 86400) end
return gone
""")


def file_prefix(prefix: str, file: str) -> bytes:
    return f"{prefix}file:{{{file}}}:".encode()


class Quota:
    def __init__(self, primary: Primaries, prefix: str, name: str, parts: Sequence[str], fraction: float) -> None:
        """`parts` end the names of a file's keys. `fraction` is the share of Redis's `maxmemory`."""
        self._primary = primary
        self._prefix = prefix
        self._key = f"{prefix}quota:{{{name}}}".encode()
        self._parts = [part.encode() for part in parts]
        self._fraction = fraction
        self._unsent: dict[str, int] = {}
        self.tasks = Tasks()

    def charge_soon(self, file: str, size: int) -> None:
        """In a batch, behind the caller's answer."""
        self._unsent[file] = size
        if not self.tasks:
            self.tasks.start(self._send())

    async def charge(self, sizes: dict[str, int]) -> None:
        pairs = chain.from_iterable((file, size + _OVERHEAD_BYTES) for file, size in sizes.items())
        gone = await self._primary.run(_CHARGE, self._key, self._primary.share(self._fraction, _MAX_BYTES), *pairs)
        await asyncio.gather(*(self.remove(file.decode()) for file in gone))

    async def remove(self, file: str) -> None:
        await self._primary.command("UNLINK", *(file_prefix(self._prefix, file) + part for part in self._parts))

    async def _send(self) -> None:
        while self._unsent:
            if len(self._unsent) < _BATCH:
                await asyncio.sleep(_GATHER_SECONDS)
            batch = list(islice(self._unsent, _BATCH))
            await self.charge({file: self._unsent.pop(file) for file in batch})
