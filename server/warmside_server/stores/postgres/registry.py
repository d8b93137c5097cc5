"""The registry of servers and epochs. Every change of membership locks the fleet's row first."""

import secrets
from collections.abc import Awaitable, Callable

from warmside.wire.clock import now
from warmside_server.stores.fleet import Admission, Member, Renewal, View
from warmside_server.stores.postgres.database import Database, PostgresConnection
from warmside_server.stores.postgres.endpoint import IDENTITY
from warmside_server.stores.postgres.schema import migrations
from warmside_server.stores.redis.identity import RedisIdentity

_LOCK_FLEET = "SELECT * FROM warmside.fleet FOR UPDATE"
_REVALIDATE = "UPDATE warmside.fleet SET doubts = doubts + 1"
_WAIT_FOR_COMMITS = "SELECT warmside.wait_for_commits()"
# A term that has not left cleanly may have commits that still wait. Copies are confirmed only after those appear.
_REVALIDATE_AFTER_TERM = f"{_WAIT_FOR_COMMITS}; {_REVALIDATE}"

_VIEW = f"""
    SELECT epoch, terms, doubts, policy_revision, {IDENTITY}, extract(epoch FROM clock_timestamp())::float8,
        ARRAY(
            SELECT (
                id, address, lease_seconds, term, beat, seen, grants_grace, grace_seconds, granters,
                extract(epoch FROM clock_timestamp() - renewed_at)::float8, redis_identity, process, sidecars
            ) FROM warmside.servers
        )
    FROM warmside.fleet
"""

_BEGIN_EPOCH = """
    INSERT INTO warmside.retired_primaries SELECT redis_identity FROM warmside.fleet ON CONFLICT DO NOTHING;
    UPDATE warmside.fleet SET epoch = epoch + 1
"""

_BEGIN_TERM = """
    UPDATE warmside.fleet SET terms = terms + 1, seal = NULL, redis_identity = $1, redis_details = $2, keyspace = $3
    RETURNING terms, epoch
"""

_OLD_KEYSPACES = """
    SELECT old.keyspace FROM warmside.old_keyspaces AS old, warmside.fleet
    WHERE swept_in_epoch < $1 AND old.keyspace <> fleet.keyspace
"""

_JOIN = f"""
    INSERT INTO warmside.servers
        (id, address, lease_seconds, term, epoch, grants_grace, redis_identity, process, schema_version)
    VALUES ($1, $2, $3, $4, $5, $6, $7, $8, {len(migrations())})
"""

# A renewal that was delayed must not overwrite a later one.
_RENEW = """
    UPDATE warmside.servers
    SET beat = $3, seen = $4, grace_seconds = $5, granters = $6, sidecars = $7, renewed_at = clock_timestamp()
    WHERE id = $1 AND term = $2 AND beat < $3 AND epoch = (SELECT epoch FROM warmside.fleet) RETURNING true
"""

# Starting from the clock keeps versions new even after Postgres is restored from a backup.
_RESERVE_VERSIONS = """
    UPDATE warmside.fleet
    SET next_version = greatest(next_version, warmside.milliseconds(clock_timestamp()) * 1000) + $1
    RETURNING next_version
"""

# A failover may have lost a revision that servers have loaded. Its number must not be given out again.
_RELOAD_POLICIES = """
    UPDATE warmside.fleet
    SET policy_revision = greatest(policy_revision + 1, warmside.milliseconds(clock_timestamp()) * 1000)
"""


class Registry:
    def __init__(self, database: Database, server_id: str) -> None:
        self._database = database
        self._id = server_id
        self.endpoint = database.endpoint

    async def view(self) -> View:
        sent = now()
        [(epoch, terms, revalidations, revision, identity, time, members)] = await self._database.look(_VIEW)
        self._database.endpoint.notice(identity)  # Behind a pooler, it can change under an open connection.
        self._database.clock.observe(time, sent, now())
        return View(epoch, terms, revalidations, revision, [Member(*member) for member in members])

    async def join(
        self, own: Member, redis_identity: RedisIdentity | None, has_seal: Callable[[str, str], Awaitable[bool]]
    ) -> Admission | None:
        """Begin a term, and a new epoch if Redis has changed.

        Returns None if the fleet has moved on from that Redis.
        """
        async with self._database.transaction() as connection:
            fleet = await connection.fetchrow(_LOCK_FLEET)
            if await self._remove_own_row(connection):
                await connection.execute(_REVALIDATE_AFTER_TERM)
            keyspace, identity = fleet["keyspace"], RedisIdentity.parse(fleet["redis_details"])
            if redis_identity and not redis_identity.continues(identity):
                if await _is_superseded(connection, redis_identity.name, fleet["epoch"]):
                    return None
                if not (fleet["seal"] and await has_seal(keyspace, fleet["seal"])):
                    keyspace = secrets.token_hex(6)
                await connection.execute(_BEGIN_EPOCH)
            identity = redis_identity or identity
            await connection.execute("SELECT warmside.advance_tokens()")
            term, epoch = await connection.fetchrow(_BEGIN_TERM, identity.name, identity.details, keyspace)
            await connection.execute(
                _JOIN, own.id, own.address, own.lease, term, epoch, own.grants_grace, identity.details, own.process
            )
            return Admission(term, epoch, identity, keyspace, keyspace != fleet["keyspace"])

    async def renew(self, term: int, renewal: Renewal) -> bool:
        """False if the term was reaped, or its epoch is over."""
        facts = renewal.beat, renewal.seen, renewal.grace, sorted(renewal.granters), renewal.sidecars
        return bool(await self._database.read(_RENEW, self._id, term, *facts))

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
            if await _remove(connection, "id = $1 AND term = $2 AND beat = $3", member.id, member.term, member.beat):
                await connection.execute(_REVALIDATE_AFTER_TERM)

    async def peer_token(self) -> str:
        return str((await self._database.read("SELECT peer_token FROM warmside.fleet"))[0][0])

    async def request_revalidation(self) -> None:
        await self._database.read(_REVALIDATE)

    async def request_policy_reload(self) -> None:
        await self._database.read(_RELOAD_POLICIES)

    async def wait_for_commits(self) -> None:
        """Return when every write that has begun its commit is visible."""
        await self._database.look(_WAIT_FOR_COMMITS)

    async def unswept_keyspaces(self, epoch: int) -> list[str]:
        return [keyspace for (keyspace,) in await self._database.look(_OLD_KEYSPACES, epoch)]

    async def note_swept(self, keyspaces: list[str], epoch: int) -> None:
        query = "UPDATE warmside.old_keyspaces SET swept_in_epoch = $2 WHERE keyspace = ANY ($1)"
        await self._database.read(query, keyspaces, epoch)

    async def reserve_versions(self, count: int) -> range:
        [(end,)] = await self._database.read(_RESERVE_VERSIONS, count)
        return range(end - count, end)

    async def _remove_own_row(self, connection: PostgresConnection) -> bool:
        return await _remove(connection, "id = $1", self._id)


async def _remove(connection: PostgresConnection, condition: str, *arguments: object) -> bool:
    return bool(await connection.fetchval(f"DELETE FROM warmside.servers WHERE {condition} RETURNING true", *arguments))


async def _is_superseded(connection: PostgresConnection, redis_identity: str, epoch: int) -> bool:
    """A former primary may start an epoch only if no server uses the current one. Otherwise two would alternate."""
    query = """
        SELECT EXISTS (SELECT FROM warmside.retired_primaries WHERE redis_identity = $1)
            AND EXISTS (SELECT FROM warmside.servers WHERE epoch = $2)
    """
    return bool(await connection.fetchval(query, redis_identity, epoch))
