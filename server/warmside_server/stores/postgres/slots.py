"""Stream slots and their queue, changed under one lock. Migrations 2, 8 and 10 have the rules."""

from collections.abc import Sequence
from datetime import timedelta
from typing import NamedTuple

from warmside.v1.media_link_pb2 import KeepSlotsRequest, TakeSlotRequest
from warmside_server.stores.postgres.database import Database


class SlotRules(NamedTuple):
    max_streams: int
    max_streams_per_host: int | None
    max_streams_per_user: int | None
    max_queue: int
    idle: timedelta
    grace: timedelta


class Taken(NamedTuple):
    ended: list[int]
    """The ids of other slots that ended in the same statement."""
    slot_id: int
    is_new: bool
    position: int
    refused: bool
    active: int
    queued: int


class ReleasedSlots(NamedTuple):
    ended: list[int]
    freed: list[int]
    """Those of the ended slots that were the holder's."""
    was_refused: bool


class SlotStore:
    def __init__(self, database: Database, rules: SlotRules) -> None:
        self._database = database
        self._rules = tuple(rules)

    async def take(self, request: TakeSlotRequest, token: str, *, only_own: bool) -> Taken:
        if request.call_id:
            [row] = await self._database.write(
                "SELECT * FROM warmside.take_slot_for($1, $2, $3, $4, $5, $6, $7, $8)",
                *(request.request_id, request.call_id, token, only_own, self._rules),
                *(request.holder.encode(), request.user.encode(), request.host),
            )
            return Taken(*row)
        run = self._database.read if request.only_renew else self._database.write
        [row] = await run(
            "SELECT * FROM warmside.take_slot_as($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)",
            *(token, only_own, self._rules, request.holder.encode(), request.user.encode(), request.host, request.hold),
            *(request.identity, request.may_queue, request.only_renew),
        )
        return Taken(*row)

    async def release(self, holder: str, hold: int, path: str | None, token: str | None) -> ReleasedSlots:
        """With a token, it ends only the holds that were taken with it."""
        query = "SELECT * FROM warmside.release_slot_as($1, $2, $3, $4, $5)"
        return ReleasedSlots(
            *(await self._database.write(query, token, self._rules, holder.encode(), hold or None, path))[0]
        )

    async def withdraw(self, holder: str, withdrawn_id: str, token: str | None) -> ReleasedSlots:
        query = "SELECT * FROM warmside.withdraw_slot($1, $2, $3, $4)"
        return ReleasedSlots(*(await self._database.write(query, withdrawn_id, token, self._rules, holder.encode()))[0])

    async def keep(self, request: KeepSlotsRequest) -> tuple[list[int], list[int]]:
        """Renew a host's holds and slots, and return those of each that are still alive."""
        query, used = "SELECT * FROM warmside.keep_slots($1, $2, $3, $4)", request.used_slots
        [(holds, slots)] = await self._database.read(query, self._rules, request.host, request.holds, used)
        return holds, slots

    async def settle(self) -> list[int]:
        """End expired slots, grant the free ones, and return the ids of those that ended."""
        [(ended,)] = await self._database.read("SELECT warmside.settle_slots($1)", self._rules)
        return list(ended or ())

    async def any_exists(self, slot_ids: Sequence[int]) -> bool:
        return bool(await self._database.read("SELECT 1 FROM warmside.slots WHERE id = ANY ($1)", slot_ids))

    async def front_of_queue(self, limit: int) -> list[str]:
        query = "SELECT viewer FROM warmside.slots WHERE NOT granted ORDER BY id LIMIT $1"
        return [viewer.decode() for (viewer,) in await self._database.read(query, limit)]

    async def all(self) -> list[tuple[bytes, int, bool]]:
        """The holder, id and grant of each row, with the queue first and in order."""
        rows = await self._database.read("SELECT holder, id, granted FROM warmside.slots ORDER BY granted, id")
        return [(holder, slot_id, granted) for holder, slot_id, granted in rows]
