"""Counters and the receipts of their changes. 0003_ledger.sql has the rules."""

from datetime import timedelta
from typing import NamedTuple

from warmside.v1.counters_pb2 import Counter
from warmside_server.stores.base import row_id
from warmside_server.stores.postgres.database import Database, Row

_RESETS_IN = "CASE WHEN resets_at IS NOT NULL THEN greatest(resets_at - clock_timestamp(), '0') END AS resets_in"
_COUNT = f"SELECT *, {_RESETS_IN}, warmside.within($9) FROM warmside.count($1, $2, $3, $4, $5, $6, $7, $8)"
_GET = f"""
    SELECT *, {_RESETS_IN} FROM (
        SELECT count AS total, expires_at AS resets_at FROM warmside.counters
        WHERE namespace = $1 AND key = $2 AND (expires_at IS NULL OR expires_at > clock_timestamp())
    ) AS counter
"""


class CounterChange(NamedTuple):
    amount: int | None
    """None resets the counter."""
    limit: int | None = None
    ttl: timedelta | None = None
    refunded_id: str = ""
    """The request id of an increment to take back."""


class CounterStore:
    def __init__(self, database: Database) -> None:
        self._database = database

    async def change(
        self, namespace: str, key: str, change: CounterChange, request_id: str, keep_receipt: timedelta, cutoff: float
    ) -> tuple[str, Counter]:
        """Returns the outcome, which may be "replayed", "refused" or "mismatch", and the counter."""
        receipt, refunded = (row_id(namespace, key, id) if id else None for id in (request_id, change.refunded_id))
        arguments = namespace, key.encode(), change.amount, change.limit, change.ttl, receipt, keep_receipt, refunded
        latest = self._database.clock.milliseconds_at(cutoff)
        [row] = await self._database.write(_COUNT, *arguments, latest, latest=latest)
        return row["outcome"], _counter(key, row)

    async def get(self, namespace: str, key: str) -> Counter:
        rows = await self._database.read(_GET, namespace, key.encode())
        return _counter(key, rows[0]) if rows else Counter(key=key)


def _counter(key: str, row: Row) -> Counter:
    return Counter(key=key, count=row["total"], reset_time=row["resets_at"], resets_in=row["resets_in"])
