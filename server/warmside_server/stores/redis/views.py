"""Each file's views in a sliding window, and the attributes that were published for it."""

from typing import Literal, NamedTuple

from xxhash import xxh3_64_hexdigest, xxh3_128_hexdigest

from warmside.errors import LimitReached
from warmside_server.stores.redis.node import WritesRefused
from warmside_server.stores.redis.primary import Script
from warmside_server.stores.redis.quota import file_prefix
from warmside_server.stores.redis.store import RedisStore

ATTRIBUTE_SECONDS = 600
_BUCKETS = 336
"""Views are counted in buckets, so that a file's size in Redis is bounded. With 7 days, a bucket is half an hour."""
_PAIRING_MILLISECONDS = 300_000
_MAX_UNPAIRED = 200

# KEYS[1] .. 'views' is a hash from the start of a bucket to its count. KEYS[1] .. 'stream' and .. 'event' hold the
# users of the views that have not met their other half, by time. An event with no user pairs with any stream.
# ARGV: window, bucket, the kind of view, its user, the time for pairing, the most unpaired views, how many to count.
# Returns the views, their bytes if this one was counted, and the attributes.
_SOURCE = """local views, window, bucket = KEYS[1] .. 'views', tonumber(ARGV[1]), tonumber(ARGV[2])
local clock = redis.call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)
local kind, user = ARGV[3], ARGV[4]
local counted = kind ~= ''
if kind == 'stream' or kind == 'event' then
  local own, others = KEYS[1] .. kind, KEYS[1] .. (kind == 'stream' and 'event' or 'stream')
  redis.call('ZREMRANGEBYSCORE', others, 0, now - ARGV[5])
  counted = redis.call('ZREM', others, user) == 0 and redis.call('ZREM', others, '') == 0
    and not (user == '' and #redis.call('ZPOPMIN', others) > 0)
  if counted then
    redis.call('ZADD', own, now, user)
    redis.call('ZREMRANGEBYRANK', own, 0, -1 - ARGV[6])
    redis.call('PEXPIRE', own, ARGV[5])
  end
end
if counted then
  redis.call('HINCRBY', views, now - now % bucket, ARGV[7])
  redis.call('PEXPIRE', views, window)
end
local counts, total = redis.call('HGETALL', views), 0
for at = 1, #counts, 2 do
  if tonumber(counts[at]) > now - window then
    total = total + counts[at + 1]
  elseif counted then
    redis.call('HDEL', views, counts[at])
  end
end
local size = 8 * #counts + 40 * (redis.call('ZCARD', KEYS[1] .. 'stream') + redis.call('ZCARD', KEYS[1] .. 'event'))
return {total, counted and size or 0, redis.call('GET', KEYS[1] .. 'attributes') or ''}
"""
_COUNT, _LOOK = Script(f"#!lua\n{_SOURCE}"), Script(f"#!lua flags=no-writes\n{_SOURCE}")


class View(NamedTuple):
    """A stream and a stream_started event by one user are two halves of one view."""

    kind: Literal["plain", "stream", "event"]
    user: str = ""
    times: int = 1


class Views:
    def __init__(self, store: RedisStore, window_seconds: float) -> None:
        self._store = store
        self._window = max(1, int(window_seconds * 1000))

    async def look(self, identity: str, view: View | None) -> tuple[int, bool, str]:
        """Return the file's view count, whether this view added to it, and the file's attributes."""
        file, (kind, user, times) = _file(identity), view or ("", "", 0)
        window = self._window, max(1, self._window // _BUCKETS)
        pairing = user and xxh3_64_hexdigest(user.encode()), _PAIRING_MILLISECONDS, _MAX_UNPAIRED
        script, key = _COUNT if view else _LOOK, file_prefix(self._store.prefix, file)
        try:
            views, size, attributes = await self._store.primary.run(script, key, *window, kind, *pairing, times)
        except (LimitReached, WritesRefused):
            if view is None:
                raise
            return await self.look(identity, None)
        if size:
            self._store.view_quota.charge_soon(file, size)
        return views, bool(size), attributes.decode(errors="replace")

    async def set_attributes(self, identity: str, attributes: str) -> None:
        file, encoded = _file(identity), attributes.encode()
        key = file_prefix(self._store.prefix, file) + b"attributes"
        await self._store.primary.command("SET", key, encoded, "EX", ATTRIBUTE_SECONDS)
        await self._store.attribute_quota.charge({file: len(encoded) * 5 // 4})  # Redis's allocator rounds up.

    async def forget(self, identity: str) -> None:
        for quota in (self._store.view_quota, self._store.attribute_quota):
            await quota.remove(_file(identity))


def _file(identity: str) -> str:
    return xxh3_128_hexdigest(identity.encode())
