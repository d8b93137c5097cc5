"""CounterService."""

from datetime import timedelta

from warmside.errors import LimitReached, RequestMismatch
from warmside.v1 import counters_pb2 as pb
from warmside.wire.limits import MAX_COUNT, check_key, check_namespace, check_range
from warmside_server.ledger import arguments
from warmside_server.postgres.database import Database, Row

_RECEIPT_KEPT = timedelta(days=1)
_RESETS_IN = "CASE WHEN resets_at IS NOT NULL THEN greatest(resets_at - clock_timestamp(), '0') END AS resets_in"
_COUNT = f"SELECT *, {_RESETS_IN}, warmside.within($9) FROM warmside.count($1, $2, $3, $4, $5, $6, $7, $8)"
_GET = f"""
    SELECT *, {_RESETS_IN} FROM (
        SELECT count AS total, expires_at AS resets_at FROM warmside.counters
        WHERE namespace = $1 AND key = $2 AND (expires_at IS NULL OR expires_at > clock_timestamp())
    ) AS counter
"""


class CounterService:
    def __init__(self, database: Database) -> None:
        self._database = database

    async def Increment(self, request: pb.IncrementRequest) -> pb.IncrementResponse:
        by, limit = _amount(request.by), min(request.limit, MAX_COUNT) if request.HasField("limit") else MAX_COUNT
        ttl = arguments.ttl_of(request.ttl) if request.HasField("ttl") else None
        row = await self._count(request, by, limit=limit, ttl=ttl)
        if row["outcome"] == "refused":
            message = f"{request.key!r} is at {row['total']:,}, and {by:,} more would exceed the limit of {limit:,}"
            if row["resets_in"] is None:
                raise LimitReached(message)
            seconds = row["resets_in"].total_seconds()
            raise LimitReached(f"{message}; it resets in {seconds:,.1f} s", retry_after=seconds)
        return pb.IncrementResponse(counter=_counter(request.key, row), replayed=row["outcome"] == "replayed")

    async def Refund(self, request: pb.RefundRequest) -> pb.RefundResponse:
        if request.HasField("increment_id"):
            row = await self._count(request, 0, refunded=check_key(request.increment_id, "request id"))
        else:
            row = await self._count(request, -_amount(request.by))
        return pb.RefundResponse(counter=_counter(request.key, row))

    async def ResetCounter(self, request: pb.ResetCounterRequest) -> pb.ResetCounterResponse:
        await self._count(request, None)
        return pb.ResetCounterResponse()

    async def GetCounter(self, request: pb.GetCounterRequest) -> pb.GetCounterResponse:
        rows = await self._database.read(_GET, check_namespace(request.namespace), check_key(request.key).encode())
        return pb.GetCounterResponse(counter=_counter(request.key, rows[0]) if rows else pb.Counter(key=request.key))

    async def _count(
        self,
        request: pb.IncrementRequest | pb.RefundRequest | pb.ResetCounterRequest,
        amount: int | None,
        *,
        limit: int | None = None,
        ttl: timedelta | None = None,
        refunded: str = "",
    ) -> Row:
        namespace, key, receipt = check_namespace(request.namespace), check_key(request.key), request.receipt
        request_id = check_key(receipt.request_id, "request id", allow_empty=True)
        receipt_id, refunded_id = (
            arguments.row_id(namespace, key, id) if id else None for id in (request_id, refunded)
        )
        kept = arguments.ttl_of(receipt.keep_for) if receipt.HasField("keep_for") else _RECEIPT_KEPT
        change = namespace, key.encode(), amount, limit, ttl, receipt_id, kept, refunded_id
        [row] = await self._database.write(_COUNT, *change, arguments.deadline(self._database))
        if row["outcome"] == "mismatch":
            raise RequestMismatch(f"the request id {request_id!r} was used for another change of {key!r}")
        return row


def _amount(by: int) -> int:
    return int(check_range(by, "an amount", MAX_COUNT)) or 1


def _counter(key: str, row: Row) -> pb.Counter:
    return pb.Counter(key=key, count=row["total"], reset_time=row["resets_at"], resets_in=row["resets_in"])
