"""CounterService: quotas and cooldowns."""

from datetime import timedelta

from warmside.errors import LimitReached, RequestMismatch
from warmside.v1 import counters_pb2 as pb
from warmside.wire.durations import seconds_in
from warmside.wire.limits import MAX_COUNT, check_key, check_namespace, check_range
from warmside_server.ledger import arguments
from warmside_server.stores.postgres.counters import CounterChange, CounterStore

_RECEIPT_KEPT = timedelta(days=1)


class CounterService:
    def __init__(self, store: CounterStore) -> None:
        self._store = store

    async def Increment(self, request: pb.IncrementRequest) -> pb.IncrementResponse:
        by, limit = _amount(request.by), min(request.limit, MAX_COUNT) if request.HasField("limit") else MAX_COUNT
        ttl = arguments.ttl_of(request.ttl) if request.HasField("ttl") else None
        outcome, counter = await self._change(request, CounterChange(by, limit, ttl))
        if outcome == "refused":
            message = f"{request.key!r} is at {counter.count:,}, and {by:,} more would exceed the limit of {limit:,}"
            if not counter.HasField("resets_in"):
                raise LimitReached(message)
            seconds = seconds_in(counter.resets_in)
            raise LimitReached(f"{message}; it resets in {seconds:,.1f} s", retry_after=seconds)
        return pb.IncrementResponse(counter=counter, replayed=outcome == "replayed")

    async def Refund(self, request: pb.RefundRequest) -> pb.RefundResponse:
        if request.HasField("increment_id"):
            change = CounterChange(0, refunded_id=check_key(request.increment_id, "request id"))
        else:
            change = CounterChange(-_amount(request.by))
        _, counter = await self._change(request, change)
        return pb.RefundResponse(counter=counter)

    async def ResetCounter(self, request: pb.ResetCounterRequest) -> pb.ResetCounterResponse:
        await self._change(request, CounterChange(None))
        return pb.ResetCounterResponse()

    async def GetCounter(self, request: pb.GetCounterRequest) -> pb.GetCounterResponse:
        counter = await self._store.get(check_namespace(request.namespace), check_key(request.key))
        return pb.GetCounterResponse(counter=counter)

    async def _change(
        self, request: pb.IncrementRequest | pb.RefundRequest | pb.ResetCounterRequest, change: CounterChange
    ) -> tuple[str, pb.Counter]:
        namespace, key, receipt = check_namespace(request.namespace), check_key(request.key), request.receipt
        request_id = check_key(receipt.request_id, "request id", allow_empty=True)
        kept = arguments.ttl_of(receipt.keep_for) if receipt.HasField("keep_for") else _RECEIPT_KEPT
        outcome, counter = await self._store.change(namespace, key, change, request_id, kept, arguments.cutoff())
        if outcome == "mismatch":
            raise RequestMismatch(f"the request id {request_id!r} was used for another change of {key!r}")
        return outcome, counter


def _amount(by: int) -> int:
    return int(check_range(by, "an amount", MAX_COUNT)) or 1
