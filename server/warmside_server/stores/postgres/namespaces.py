"""The declared namespaces, and the revision that counts their changes."""

from dataclasses import astuple

from warmside.errors import Conflict, LimitReached
from warmside.v1 import namespaces_pb2 as pb
from warmside_server.stores.policy import Policy
from warmside_server.stores.postgres.database import Database

_MAX_DECLARED = 10_000
_COLUMNS = "chosen_ttl_ms, max_ttl_ms, durable, disk, generation"
_LOAD = f"SELECT policy_revision, ARRAY(SELECT (name, {_COLUMNS}) FROM warmside.namespaces) FROM warmside.fleet"
_SAVE = f"""
    INSERT INTO warmside.namespaces (name, {_COLUMNS}) VALUES ($1, $2, $3, $4, $5, $6)
    ON CONFLICT (name) DO UPDATE SET ({_COLUMNS}) = ($2, $3, $4, $5, $6)
"""
# A namespace that was cleared has no valid stamp of its own, which spares a search through its unswept rows.
_HAS_ENTRIES = """
    SELECT EXISTS (SELECT FROM warmside.stamps WHERE namespace = $1 AND tag = '' AND NOT voided) AND EXISTS (
        SELECT FROM warmside.entries WHERE namespace = $1 AND expires_at > now()
            AND NOT stamps && ARRAY(SELECT id FROM warmside.stamps WHERE namespace = $1 AND voided)
    )
"""
_CLEAR = "UPDATE warmside.stamps SET voided = true WHERE namespace = $1 AND tag = '' AND NOT voided"


class NamespaceStore:
    def __init__(self, database: Database) -> None:
        self._database = database

    async def load(self) -> tuple[int, dict[str, Policy]]:
        """The revision, and the policies by name."""
        [(revision, rows)] = await self._database.read(_LOAD)
        return revision, {name: Policy(*fields) for name, *fields in rows}

    async def update(self, request: pb.UpdateNamespaceRequest, known: int) -> tuple[int, Policy]:
        """Returns the new revision and policy. The `known` namespaces may stay, even if they exceed the limit."""
        async with self._database.transaction(writing=True) as connection:
            await connection.execute("SELECT warmside.lock_policy($1, true)", request.name)
            revision = await connection.fetchval(
                "UPDATE warmside.fleet SET policy_revision = policy_revision + 1 RETURNING policy_revision"
            )
            query = f"SELECT {_COLUMNS} FROM warmside.namespaces WHERE name = $1"
            before = Policy(*await connection.fetchrow(query, request.name) or ())
            policy = before.updated(request)
            if before.durable and not policy.durable:
                if not request.force and await connection.fetchval(_HAS_ENTRIES, request.name):
                    raise Conflict(
                        f"{request.name!r} has entries, which would be deleted: "
                        "clear it first, or give --force (force=True in Python)"
                    )
                await connection.execute(_CLEAR, request.name)
            await connection.execute(_SAVE, request.name, *astuple(policy))
            if await connection.fetchval("SELECT count(*) FROM warmside.namespaces") > max(_MAX_DECLARED, known):
                raise LimitReached(f"at most {_MAX_DECLARED:,} namespaces can be declared")
        return revision, policy
