"""The registry of servers and epochs. Every change of membership locks the fleet's row first."""

import secrets
from collections.abc import Awaitable, Callable

from warmside.wire.clock import now
from warmside_server.stores.fleet import Admission, Member, View
from warmside_server.stores.postgres.database import Connection, Database
from warmside_server.stores.postgres.endpoint import IDENTITY

_LOCK_FLEET = "SELECT * FROM warmside.fleet FOR UPDATE"
_REVALIDATE = "UPDATE warmside.fleet SET doubts = doubts + 1"

_VIEW = f"""
    SELECT epoch, terms, doubts, policy_revision, {IDENTITY}, extract(epoch FROM clock_timestamp())::float8,
        ARRAY(SELECT (id, address, lease_seconds, term, beat, seen) FROM warmside.servers)
    FROM warmside.fleet
"""

_RENEW = """
    UPDATE warmside.servers SET beat = beat + 1, seen = $3
    WHERE id = $1 AND term = $2 AND epoch = (SELECT epoch FROM warmside.fleet) RETURNING true
"""

# Starting from the clock keeps versions new even after Postgres is restored from a backup.
_RESERVE_VERSIONS = """
    UPDATE warmside.fleet
    SET next_version = greatest(next_version, warmside.milliseconds(clock_timestamp()) * 1000) + $1
    RETURNING next_version
"""


class Registry:
    def __init__(self, database: Database, server_id: str) -> None:
        self._database = database
        self._id = server_id

    async def view(self) -> View:
        sent = now()
        [(epoch, terms, revalidations, revision, identity, time, members)] = await self._database.read(_VIEW)
        self._database.endpoint.notice(identity)  # Behind a pooler, it can change under an open connection.
        self._database.clock.observe(time, sent, now())
        return View(epoch, terms, revalidations, revision, [Member(*member) for member in members])

    async def join(
        self, address: str, lease: float, redis_identity: str | None, has_seal: Callable[[str, str], Awaitable[bool]]
    ) -> Admission | None:
        """Begin a term, and a new epoch if Redis has changed.

        Returns None if the fleet has moved on from that Redis.
        """
        async with self._database.transaction() as connection:
            fleet = await connection.fetchrow(_LOCK_FLEET)
            if await self._remove_own_row(connection):
                await connection.execute(_REVALIDATE)
            if redis_identity and redis_identity != fleet["redis_identity"]:
                if await _is_superseded(connection, redis_identity, fleet["epoch"]):
                    return None
                whole = fleet["seal"] and await has_seal(fleet["keyspace"], fleet["seal"])
                await _begin_epoch(connection, redis_identity, fleet["keyspace"] if whole else secrets.token_hex(6))
            admission = Admission(
                *await connection.fetchrow(
                    """UPDATE warmside.fleet SET terms = terms + 1, seal = NULL
                    RETURNING terms, epoch, redis_identity, keyspace, keyspace <> $1""",
                    fleet["keyspace"],
                )
            )
            await connection.execute(
                "INSERT INTO warmside.servers (id, address, lease_seconds, term, epoch) VALUES ($1, $2, $3, $4, $5)",
                *(self._id, address, lease, admission.term, admission.epoch),
            )
            return admission

    async def renew(self, term: int, seen: int) -> bool:
        """False if the term was reaped, or its epoch is over."""
        return bool(await self._database.read(_RENEW, self._id, term, seen))

    async def leave(self, seal: Callable[[], Awaitable[str | None]] | None) -> None:
        """End a term whose writes have all been acknowledged. The last server to leave may seal Redis."""
        async with self._database.transaction() as connection:
            await connection.execute(_LOCK_FLEET)
            was_member = await self._remove_own_row(connection)
            if seal and was_member and not await connection.fetchval("SELECT count(*) FROM warmside.servers"):
                await connection.execute("UPDATE warmside.fleet SET seal = $1", await seal())

    async def reap(self, member: Member) -> None:
        """Remove a server that has not renewed for a whole lease, unless it has just done so."""
        async with self._database.transaction() as connection:
            await connection.execute(_LOCK_FLEET)
            query = "DELETE FROM warmside.servers WHERE id = $1 AND term = $2 AND beat = $3 RETURNING true"
            if await connection.fetchval(query, member.id, member.term, member.beat):
                await connection.execute(_REVALIDATE)

    async def peer_token(self) -> str:
        return str((await self._database.read("SELECT peer_token FROM warmside.fleet"))[0][0])

    async def request_revalidation(self) -> None:
        await self._database.read(_REVALIDATE)

    async def reserve_versions(self, count: int) -> range:
        [(end,)] = await self._database.read(_RESERVE_VERSIONS, count)
        return range(end - count, end)

    async def _remove_own_row(self, connection: Connection) -> bool:
        return bool(await connection.fetchval("DELETE FROM warmside.servers WHERE id = $1 RETURNING true", self._id))


async def _is_superseded(connection: Connection, redis_identity: str, epoch: int) -> bool:
    """A former primary may start an epoch only if no server uses the current one. Otherwise two would alternate."""
    query = """
        SELECT EXISTS (SELECT FROM warmside.retired_primaries WHERE redis_identity = $1)
            AND EXISTS (SELECT FROM warmside.servers WHERE epoch = $2)
    """
    return bool(await connection.fetchval(query, redis_identity, epoch))


async def _begin_epoch(connection: Connection, redis_identity: str, keyspace: str) -> None:
    await connection.execute(
        "INSERT INTO warmside.retired_primaries SELECT redis_identity FROM warmside.fleet ON CONFLICT DO NOTHING"
    )
    await connection.execute(
        "UPDATE warmside.fleet SET epoch = epoch + 1, redis_identity = $1, keyspace = $2", redis_identity, keyspace
    )
