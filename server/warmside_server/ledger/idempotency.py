"""IdempotencyService: reservations, and the replay of their responses."""

from datetime import timedelta
from functools import partial

from warmside.errors import Blocked, Conflict, InvalidArgument, Released, RequestMismatch
from warmside.v1 import idempotency_pb2 as pb
from warmside.v1.entry_pb2 import Value
from warmside.wire import limits, values
from warmside.wire.clock import now
from warmside_common.tasks import Tasks, wait_for_event
from warmside_common.withdrawals import Withdrawals, attempt_id
from warmside_server.ledger import arguments
from warmside_server.ledger.wakeups import POLL_SECONDS, Wakeups
from warmside_server.offload import Offloader
from warmside_server.stores.postgres.idempotency import IdempotencyStore, State, StoredRecord, record_id

_DEFAULT_TTL = timedelta(days=2)
_DEFAULT_LEASE = timedelta(seconds=limits.DEFAULT_LEASE_SECONDS)

ByWorker = pb.RenewReservationRequest | pb.FinalizeRequest | pb.ReleaseReservationRequest


class IdempotencyService:
    def __init__(self, store: IdempotencyStore, wakeups: Wakeups, offloader: Offloader, tasks: Tasks) -> None:
        self._store = store
        self._wakeups = wakeups
        self._offloader = offloader
        self._withdrawals = Withdrawals(tasks)

    async def Reserve(self, request: pb.ReserveRequest) -> pb.ReserveResponse:
        id = _record_id(request)
        request.reservation = attempt_id(request.reservation, "reservation")
        request.call_id = attempt_id(request.call_id, "call id")
        request.request_sha256 = limits.check_digest(request.request_sha256, "SHA-256")
        request.legacy_request_sha256 = limits.check_digest(request.legacy_request_sha256, "SHA-256")
        ttl = arguments.ttl_of(request.ttl) if request.HasField("ttl") else _DEFAULT_TTL
        lease = arguments.lease_of(request.lease) if request.HasField("lease") else _DEFAULT_LEASE
        deadline = now() + arguments.wait_of(request.wait)
        with self._wakeups.listening(id.hex()) as woken:
            while True:
                woken.clear()
                waiting = now() < deadline
                with self._withdrawals.if_unanswered(partial(self._withdraw, request.namespace, id, request.call_id)):
                    record = await self._store.reserve(request, ttl, lease, waiting=waiting, cutoff=arguments.cutoff())
                if answer := _answer(record, request):
                    return answer
                if not waiting:
                    raise Conflict(f"the request {request.name.key!r} is being worked on")
                await wait_for_event(woken, min(record.time_left.total_seconds(), POLL_SECONDS, deadline - now()))

    async def RenewReservation(self, request: pb.RenewReservationRequest) -> pb.RenewReservationResponse:
        if request.give_up:
            id = _record_id(request)
            record = await self._store.give_up(request.namespace, id, _reservation_of(request))
            self._wake_waiters(record)
        else:
            record = await self._settle(request, "reserved")
        if not record:
            raise _superseded(request)
        return pb.RenewReservationResponse()

    async def Finalize(self, request: pb.FinalizeRequest) -> pb.FinalizeResponse:
        record = await self._settle(request, "finalized", request.response if request.HasField("response") else None)
        if not record:
            raise _superseded(request)
        return pb.FinalizeResponse(record=record.to_proto())

    async def ReleaseReservation(self, request: pb.ReleaseReservationRequest) -> pb.ReleaseReservationResponse:
        if request.withdrawn_id:
            id = _record_id(request)
            record = await self._withdraw(request.namespace, id, attempt_id(request.withdrawn_id, "reservation"))
        elif request.remember:
            id = _record_id(request)
            record = await self._store.release_and_remember(request.namespace, id, _reservation_of(request))
            self._wake_waiters(record)
        else:
            record = await self._settle(request, "released")
        return pb.ReleaseReservationResponse(released=bool(record), remembered=bool(record and record.remembered))

    async def Resolve(self, request: pb.ResolveRequest) -> pb.ResolveResponse:
        if not (request.release or request.HasField("response")):
            raise InvalidArgument("resolve a record with a response, or with release")
        state: State = "released" if request.release else "finalized"
        if not await self._settle(request, state, None if request.release else request.response):
            raise Conflict(f"the request {request.name.key!r} has no lapsed reservation")
        return pb.ResolveResponse()

    async def GetRecord(self, request: pb.GetRecordRequest) -> pb.GetRecordResponse:
        record = await self._store.get(_record_id(request))
        if not record or (record.remembered and not request.show_released):
            return pb.GetRecordResponse()
        return pb.GetRecordResponse(record=record.to_proto())

    async def ListLapsed(self, request: pb.ListLapsedRequest) -> pb.ListLapsedResponse:
        lapsed = await self._store.lapsed(limits.check_namespace(request.namespace))
        return pb.ListLapsedResponse(records=[record.to_proto() for record in lapsed])

    async def _settle(
        self, request: ByWorker | pb.ResolveRequest, state: State, response: Value | None = None
    ) -> StoredRecord | None:
        id, digest = _record_id(request), ""
        reservation = None if isinstance(request, pb.ResolveRequest) else _reservation_of(request)
        if response is not None:
            limits.check_value_size(len(values.split(response)[1]))
            digest = await self._offloader.run(lambda digest_of: digest_of(response), [response])
        record = await self._store.settle(request.namespace, id, reservation, state, response, digest)
        self._wake_waiters(record)
        return record

    async def _withdraw(self, namespace: str, id: bytes, withdrawn_id: str) -> StoredRecord | None:
        self._wake_waiters(record := await self._store.withdraw(namespace, id, withdrawn_id))
        return record

    def _wake_waiters(self, record: StoredRecord | None) -> None:
        if record and record.awaited and (record.state != "reserved" or record.lapsed):
            self._wakeups.wake(record.id.hex())


def _reservation_of(request: ByWorker) -> str:
    return attempt_id(limits.check_key(request.reservation, "reservation"), "reservation")


def _record_id(request: ByWorker | pb.ReserveRequest | pb.ResolveRequest | pb.GetRecordRequest) -> bytes:
    request.namespace, name = limits.check_namespace(request.namespace), request.name
    limits.check_record_name(name.key, name.scope, name.owner)
    return record_id(request.namespace, name)


def _answer(record: StoredRecord, request: pb.ReserveRequest) -> pb.ReserveResponse | None:
    """Returns None while another worker has the record."""
    key = record.key.decode()
    if record.state == "released" and not record.remembered:
        raise Conflict(f"this reservation of {key!r} has been released; make a new one")
    if record.request_sha256 != request.request_sha256:
        raise RequestMismatch(f"the key {key!r} was used for another request")
    if record.remembered:
        raise Released(f"the request {key!r} has been released, and is not done again")
    if record.state == "finalized":
        replay = pb.ReserveResponse(record=record.to_proto(), replayed=True)
        if not request.reads_snapshots and values.is_snapshot(replay.record.response.data):
            replay.record.ClearField("response")
            replay.record.ClearField("response_sha256")
        return replay
    if record.reservation == request.reservation or (request.resume and not record.lapsed):
        return pb.ReserveResponse(
            record=record.to_proto(), reservation=record.reservation, attempt=arguments.attempt_name(record)
        )
    if record.lapsed:
        raise Blocked(
            f"the worker on {key!r} was interrupted, timed out or died, and may have done its work; resolve the record"
        )
    return None


def _superseded(request: ByWorker) -> Conflict:
    return Conflict(f"this reservation of {request.name.key!r} is over: it was taken over, resolved or released")
