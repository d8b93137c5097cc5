"""The fleet's events, in one Redis stream.

An id is the stream's time of birth and a number that counts up by one. So a reader can tell that it has
missed something, whether the stream was trimmed, evicted, flushed, or lost with its epoch.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from google.protobuf.message import DecodeError

from warmside.errors import InvalidArgument, LimitReached
from warmside.v1.events_pb2 import Event
from warmside.wire.limits import MIB
from warmside_common.events import missed_event
from warmside_server.stores.redis.primary import Script
from warmside_server.stores.redis.store import RedisStore

KEPT_EVENTS = 100_000
_SHARE_OF_REDIS, _MAX_BYTES = 1 / 16, 32 * MIB
_BYTES_WHEN_FULL = 64 * 1024
"""In a Redis that is full and evicts nothing, events still reach the subscribers that keep up."""
_PAGE = 200
_BLOCK_MILLISECONDS = 1000

# ARGV: how many to keep, how many bytes, and the events. Each entry also has the sum of all sizes up to it, so that no
# other key is needed. A stream starts with an empty entry, so that there is a position even before the first event.
# Returns the last id.
_SOURCE = """
local last = redis.call('XREVRANGE', KEYS[1], '+', '-', 'COUNT', 1)[1]
local clock = redis.call('TIME')
local id = last and last[1] or redis.call('XADD', KEYS[1], clock[1] .. string.format('%06d', clock[2]) .. '-0', 'e', '')
local birth, number = string.match(id, '(%d+)-(%d+)')
local budget, total = tonumber(ARGV[2]), tonumber(last and last[2][4] or 0)
for at = 3, #ARGV do
  number, total = number + 1, total + math.floor(1.25 * #ARGV[at]) + 32
  id = redis.call('XADD', KEYS[1], 'MAXLEN', '~', ARGV[1], string.format('%s-%d', birth, number),
    'e', ARGV[at], 't', string.format('%d', total))
end
local function is_too_old(entry)
  return entry[1] ~= id and total - tonumber(entry[2][4] or 0) >= budget
end
local page = redis.call('XRANGE', KEYS[1], '-', '+', 'COUNT', 1)
while is_too_old(page[#page]) do
  page = redis.call('XRANGE', KEYS[1], '(' .. page[#page][1], '+', 'COUNT', 16)
  local kept = 1
  while kept < #page and is_too_old(page[kept]) do kept = kept + 1 end
  redis.call('XTRIM', KEYS[1], 'MINID', page[kept][1])
end
redis.call('EXPIRE', KEYS[1], 30 * 86400)
return id
"""
_APPEND, _APPEND_WHEN_FULL = Script(f"#!lua{_SOURCE}"), Script(f"#!lua flags=allow-oom{_SOURCE}")


@dataclass(frozen=True, order=True)
class Position:
    birth: int
    number: int

    @classmethod
    def parse(cls, text: str) -> "Position":
        birth, _, number = text.partition("-")
        if not all(part.isascii() and part.isdigit() and len(part) < 19 for part in (birth, number or "0")):
            raise InvalidArgument(f"{text!r:.80} is not the id of an event")
        return cls(int(birth), int(number or 0))

    def __str__(self) -> str:
        return f"{self.birth}-{self.number}"


class EventLog:
    def __init__(self, store: RedisStore) -> None:
        self._primary = store.primary
        self._key = f"{store.prefix}events".encode()

    async def append(self, events: Sequence[Event]) -> Position:
        records = [event.SerializeToString() for event in events]

        async def run(script: Script, budget: int) -> Any:
            return await self._primary.run(script, self._key, KEPT_EVENTS, budget, *records, writing=bool(events))

        try:
            last = await run(_APPEND, self._primary.share(_SHARE_OF_REDIS, _MAX_BYTES))
        except LimitReached:
            last = await run(_APPEND_WHEN_FULL, _BYTES_WHEN_FULL)
        return Position.parse(last.decode())

    async def end(self) -> Position:
        last = await self._primary.command("XREVRANGE", self._key, "+", "-", "COUNT", 1)
        return Position.parse(last[0][0].decode()) if last else await self.append([])

    async def after(self, position: Position) -> list[tuple[Position, Event | None]]:
        rows = await self._primary.command("XRANGE", self._key, f"({position}", "+", "COUNT", _PAGE)
        return [(Position.parse(id.decode()), _event(fields[1])) for id, fields in rows]

    async def latest(self) -> list[Event]:
        rows = await self._primary.command("XREVRANGE", self._key, "+", "-", "COUNT", _PAGE)
        return [event for _, fields in rows if (event := _event(fields[1]))]

    async def wait_beyond(self, position: Position) -> None:
        """Wait up to a second for an event after the position."""
        await self._primary.node_of(self._key).command(
            "XREAD", "COUNT", 1, "BLOCK", _BLOCK_MILLISECONDS, "STREAMS", self._key, str(position), blocks=True
        )


def _event(record: bytes) -> Event | None:
    try:
        return Event.FromString(record) if record else None
    except DecodeError:
        return missed_event()
