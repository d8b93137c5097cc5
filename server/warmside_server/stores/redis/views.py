"""Each file's views in a sliding window, and the attributes that were published for it."""

from xxhash import xxh3_128_hexdigest

from warmside_server.stores.redis.primary import Script
from warmside_server.stores.redis.store import RedisStore

ATTRIBUTE_SECONDS = 600
_BUCKETS = 336
"""Views are counted in buckets, so that a file's size in Redis is bounded. With 7 days, a bucket is half an hour."""

# KEYS[1] .. 'views' is a hash from the start of a bucket to its count. ARGV: window, bucket, views to add.
_LOOK = Script("""#!lua flags=allow-oom
local views, window, bucket = KEYS[1] .. 'views', tonumber(ARGV[1]), tonumber(ARGV[2])
local clock = redis.call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)
if ARGV[3] ~= '0' then
  redis.call('HINCRBY', views, now - now % bucket, ARGV[3])
  redis.call('PEXPIRE', views, window)
end
local counts, total = redis.call('HGETALL', views), 0
for at = 1, #counts, 2 do
  if tonumber(counts[at]) <= now - window then
    redis.call('HDEL', views, counts[at])
  else
    total = total + counts[at + 1]
  end
end
return {total, redis.call('GET', KEYS[1] .. 'attributes') or ''}
""")


class Views:
    def __init__(self, store: RedisStore, window_seconds: float) -> None:
        self._store = store
        self._window = max(1, int(window_seconds * 1000))

    async def look(self, identity: str, *, count_view: bool) -> tuple[int, str]:
        """Return the file's view count and its attributes."""
        arguments = self._window, max(1, self._window // _BUCKETS), int(count_view)
        views, attributes = await self._store.primary.run(_LOOK, self._prefix(identity), *arguments)
        return views, attributes.decode(errors="replace")

    async def set_attributes(self, identity: str, attributes: str) -> None:
        await self._store.primary.command(
            "SET", self._prefix(identity) + b"attributes", attributes, "EX", ATTRIBUTE_SECONDS
        )

    async def forget(self, identity: str) -> None:
        await self._store.primary.command("DEL", *(self._prefix(identity) + part for part in (b"views", b"attributes")))

    def _prefix(self, identity: str) -> bytes:
        return f"{self._store.prefix}file:{{{xxh3_128_hexdigest(identity.encode())}}}:".encode()
