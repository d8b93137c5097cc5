"""The fleet's events, in one Redis stream.

An id is the stream's time of birth and a number that counts up by one. So a reader can tell that it has
missed something, whether the stream was trimmed, evicted, flushed, or lost with its epoch.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from google.protobuf.message import DecodeError

from warmside.errors import InvalidArgument
from warmside.v1.events_pb2 import Event
from warmside_common.media.events import missed_event
from warmside_server.stores.redis.primary import Script
from warmside_server.stores.redis.store import RedisStore

KEPT_EVENTS = 100_000
_PAGE = 200
_BLOCK_MILLISECONDS = 1000

# ARGV: how many to keep, and the events. A stream starts with an empty entry,
# so that there is a position to start from even before the first event. Returns the last id.
_APPEND = Script("""#!lua flags=allow-oom
local last = redis.call('XREVRANGE', KEYS[1], '+', '-', 'COUNT', 1)[1]
local clock = redis.call('TIME')
local id = last and last[1] or redis.call('XADD', KEYS[1], clock[1] .. string.format('%06d', clock[2]) .. '-0', 'e', '')
local birth, number = string.match(id, '(%d+)-(%d+)')
for at = 2, #ARGV do
  number = number + 1
  id = redis.call('XADD', KEYS[1], 'MAXLEN', '~', ARGV[1], string.format('%s-%d', birth, number), 'e', ARGV[at])
end
redis.call('EXPIRE', KEYS[1], 30 * 86400)
return id
""")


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
        records = (event.SerializeToString() for event in events)
        last = await self._primary.run(_APPEND, self._key, KEPT_EVENTS, *records, writing=bool(events))
        return Position.parse(last.decode())

    async def end(self) -> Position:
        return await self.append([])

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
