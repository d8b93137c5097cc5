"""Counters and the receipts of their changes. Migrations 3 and 10 have the rules."""

from datetime import timedelta
from typing import NamedTuple

from warmside.v1.counters_pb2 import Counter
from warmside_server.stores.base import row_id
from warmside_server.stores.postgres.database import Database, Row

_RESETS_IN = "CASE WHEN resets_at IS NOT NULL THEN greatest(resets_at - clock_timestamp(), '0') END AS resets_in"
_COUNT = f"""
    SELECT *, {_RESETS_IN}, warmside.within($16)
    FROM warmside.count($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15)
"""
_GET = f"""
    SELECT *, {_RESETS_IN} FROM (
        SELECT count AS total, expires_at AS resets_at, window_id AS in_window FROM warmside.counters
        WHERE namespace = $1 AND key = $2 AND count > 0 AND (expires_at IS NULL OR expires_at > clock_timestamp())
    ) AS counter
"""


class CounterChange(NamedTuple):
    amount: int | None
    """None resets the counter."""
    limit: int | None = None
    ttl: timedelta | None = None
    refunded_id: str = ""
    """The request id of an increment to take back."""
    only_call_id: str = ""
    window: int | None = None


class Attempt(NamedTuple):
    record_id: bytes
    work: str
    """The same for all the attempts that count once together."""
    number: int


class Receipt(NamedTuple):
    request_id: str
    call_id: str
    keep_for: timedelta
    attempt: Attempt | None


class CounterStore:
    def __init__(self, database: Database) -> None:
        self._database = database

    async def change(
        self, namespace: str, key: str, change: CounterChange, receipt: Receipt, cutoff: float
    ) -> tuple[str, Counter]:
        """Returns the outcome, as `warmside.count` names it, and the counter."""

        def id_of(name: str) -> bytes | None:
            return row_id(namespace, key, name) if name else None

        record_id, work, number = receipt.attempt or (None, "", None)
        latest = self._database.clock.milliseconds_at(cutoff)
        [row] = await self._database.write(
            _COUNT,
            *(namespace, key.encode(), change.amount, change.limit, change.ttl),
            *(id_of(change.refunded_id), change.only_call_id or None, change.window),
            *(
                id_of(receipt.request_id or receipt.call_id),
                bool(receipt.request_id),
                receipt.call_id,
                receipt.keep_for,
            ),
            *(id_of(work), record_id, number, latest),
            latest=latest,
        )
        return row["outcome"], _counter(key, row)

    async def get(self, namespace: str, key: str) -> Counter:
        rows = await self._database.read(_GET, namespace, key.encode())
        return _counter(key, rows[0]) if rows else Counter(key=key)


def _counter(key: str, row: Row) -> Counter:
    return Counter(
        key=key, count=row["total"], reset_time=row["resets_at"], resets_in=row["resets_in"], window=row["in_window"]
    )
