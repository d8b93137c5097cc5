"""Removes the rows that have expired or been voided."""

import zlib

from warmside_server.stores.postgres.database import Database, PostgresConnection

BATCH_ROWS = 5000
_LOCK = 0x7761726D_00000002
_BATCH_SECONDS = 30.0
# An expired claim may still store its result for an hour, unless another caller takes over.
_OVER = "stale_until < now() AND (claim_until IS NULL OR claim_until < now() - interval '1 hour')"

_EXPIRING = ("locks", "lock_waiters", "requests", "withdrawals", "tallies", "purges", "url_keys", "old_keyspaces")
_NO_LONGER_NEEDED = {
    **dict.fromkeys(_EXPIRING, "expires_at < now()"),
    "counters": "kept_until < now()",
    "receipts": "expires_at < now() AND tally IS NULL",
}
# SKIP LOCKED skips a row that is being written, because the write is about to make it live again.
_DELETE = """
    WITH gone AS (
        DELETE FROM warmside.{table} WHERE ctid = ANY (ARRAY(
            SELECT ctid FROM warmside.{table} WHERE {condition} LIMIT $1 FOR UPDATE SKIP LOCKED
        )) RETURNING 1
    ) SELECT count(*) FROM gone
"""
_CHECK_STAMPS = """
    WITH due AS (
        SELECT id, EXISTS (SELECT FROM warmside.entries WHERE stamps @> ARRAY[stamp.id]) AS in_use
        FROM warmside.stamps AS stamp WHERE keep_until < now() - interval '1 hour' LIMIT 500 FOR UPDATE SKIP LOCKED
    ), kept AS (
        UPDATE warmside.stamps SET keep_until = now() + interval '31 days' WHERE id IN (SELECT id FROM due WHERE in_use)
    ), gone AS (
        DELETE FROM warmside.stamps WHERE id IN (SELECT id FROM due WHERE NOT in_use)
    ) SELECT count(*) FROM due
"""


def lock_of(database: Database) -> int:
    """Each deployment has its own lock, so that those in one database do not wait for each other."""
    return _LOCK ^ zlib.crc32(database.endpoint.schema.removeprefix("warmside").encode())


async def sweep(database: Database) -> None:
    while await sweep_batch(database):
        pass


async def sweep_batch(database: Database) -> int:
    """Handle at most 5,000 rows, and return their number. Handles none while another server is sweeping."""
    async with database.transaction(_BATCH_SECONDS) as connection:
        if not await connection.fetchval("SELECT pg_try_advisory_xact_lock($1)", lock_of(database)):
            return 0
        if removed := await _delete(connection, "entries", _OVER):
            return removed
        for table, condition in _NO_LONGER_NEEDED.items():
            if removed := await _delete(connection, table, condition):
                return removed
        voided = await connection.fetchval("SELECT ARRAY(SELECT id FROM warmside.stamps WHERE voided LIMIT 100)")
        if voided:
            removed = await _delete(connection, "entries", "stamps && $2::bigint[]", voided)
            return removed or await _delete(connection, "stamps", "id = ANY ($2::bigint[])", voided)
        # The planner expects a scan to find a user of the stamp soon, but most of these stamps have none.
        await connection.execute("SET LOCAL enable_seqscan = off")
        return int(await connection.fetchval(_CHECK_STAMPS))


async def _delete(connection: PostgresConnection, table: str, condition: str, *arguments: object) -> int:
    query = _DELETE.format(table=table, condition=condition)
    return int(await connection.fetchval(query, BATCH_ROWS, *arguments))
