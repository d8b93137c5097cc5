"""CounterService: quotas and cooldowns."""

from datetime import timedelta

from warmside.errors import Conflict, LimitReached, RequestMismatch
from warmside.v1 import counters_pb2 as pb
from warmside.wire.durations import seconds_in
from warmside.wire.limits import MAX_COUNT, check_key, check_namespace, check_range
from warmside_common.withdrawals import attempt_id
from warmside_server.ledger import arguments
from warmside_server.stores.postgres.counters import CounterChange, CounterStore, Receipt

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
            only_call_id = request.only_call_id and attempt_id(request.only_call_id, "call id")
            change = CounterChange(
                0, refunded_id=check_key(request.increment_id, "request id"), only_call_id=only_call_id
            )
        else:
            window = int(check_range(request.window, "a window", MAX_COUNT)) or None
            change = CounterChange(-_amount(request.by), window=window)
        outcome, counter = await self._change(request, change)
        if outcome == "ambiguous":
            raise Conflict(
                f"this refund of {request.key!r} may be meant for a window that has ended; name its increment or its "
                f"window (the current window is {counter.window})"
            )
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
        namespace, key, receipt = check_namespace(request.namespace), check_key(request.key), _receipt(request.receipt)
        outcome, counter = await self._store.change(namespace, key, change, receipt, arguments.cutoff())
        if outcome == "superseded":
            raise Conflict(f"{key!r} was not changed, because a later attempt has taken over this work")
        if outcome == "mismatch":
            raise RequestMismatch(
                f"the request id {receipt.request_id or receipt.call_id!r} was used for another change of {key!r}"
            )
        return outcome, counter


def _receipt(given: pb.Receipt) -> Receipt:
    # A change in an attempt needs a receipt, because a retry reads its first count from there.
    call_id = attempt_id(given.call_id, "call id") if given.call_id or given.attempt else ""
    return Receipt(
        request_id=check_key(given.request_id, "request id", allow_empty=True),
        call_id=call_id,
        keep_for=arguments.ttl_of(given.keep_for) if given.HasField("keep_for") else _RECEIPT_KEPT,
        attempt=arguments.attempt_of(given.attempt) if given.attempt else None,
    )


def _amount(by: int) -> int:
    return int(check_range(by, "an amount", MAX_COUNT)) or 1
