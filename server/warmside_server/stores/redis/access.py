"""Tries what Warmside does with Redis, because a Redis that answers may still refuse its keys, scripts or writes."""

from warmside_server.stores.base import Misconfigured
from warmside_server.stores.redis.primary import Redis
from warmside_server.stores.redis.store import PREFIX

COMMANDS = (
    *("TIME", "INFO", "SCAN 0", "EVALSHA x 0", "GET key", "SET key 1", "DEL key", "UNLINK key", "EXISTS key"),
    *("RENAME key key", "EXPIRE key 1", "PEXPIRE key 1", "PEXPIREAT key 1", "PEXPIRETIME key"),
    *("HGET key a", "HMGET key a", "HGETALL key", "HSTRLEN key a", "HSET key a 1", "HINCRBY key a 1", "HDEL key a"),
    *("ZADD key 1 a", "ZREM key a", "ZSCORE key a", "ZCARD key", "ZRANGE key 0 1", "ZRANDMEMBER key", "ZPOPMIN key"),
    *("ZREMRANGEBYSCORE key 0 1", "ZREMRANGEBYRANK key 0 1"),
    *("XADD key * a 1", "XRANGE key - +", "XREVRANGE key + -", "XREAD STREAMS key 0", "XTRIM key MINID 1"),
)
"""Each with sample arguments, because an ACL is checked against a whole command."""

# ARGV: the commands. Returns the first that is forbidden.
_CHECK = """#!lua flags=allow-oom
for _, command in ipairs(ARGV) do
  local words = {}
  for word in string.gmatch(command, '%S+') do words[#words + 1] = word == 'key' and KEYS[1] or word end
  if not redis.acl_check_cmd(unpack(words)) then return words[1] end
end
redis.call('SET', KEYS[1], 1)
redis.call('UNLINK', KEYS[1])
"""


async def check_access(redis: Redis) -> None:
    for suffix in redis.layout.suffixes:
        key = f"{PREFIX}probe{suffix}".encode()
        if forbidden := await redis.ask(redis.layout.url_of(key), "EVAL", _CHECK, 1, key, *COMMANDS):
            raise Misconfigured(f"{redis.name} has an ACL that forbids {forbidden.decode()} on Warmside's keys")
