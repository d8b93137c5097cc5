"""IdempotencyService: reservations, and the replay of their responses."""

from datetime import timedelta

from warmside.errors import Blocked, Conflict, InvalidArgument, RequestMismatch
from warmside.v1 import idempotency_pb2 as pb
from warmside.v1.entry_pb2 import Value
from warmside.wire import limits, values
from warmside.wire.clock import now
from warmside_common.tasks import wait_for_event
from warmside_server.ledger import arguments
from warmside_server.ledger.wakeups import POLL_SECONDS, Wakeups
from warmside_server.offload import Offloader
from warmside_server.stores.postgres.idempotency import IdempotencyStore, State, StoredRecord, record_id

_DEFAULT_TTL = timedelta(days=2)
_DEFAULT_LEASE = timedelta(seconds=limits.DEFAULT_LEASE_SECONDS)

ByWorker = pb.RenewReservationRequest | pb.FinalizeRequest | pb.ReleaseReservationRequest


class IdempotencyService:
    def __init__(self, store: IdempotencyStore, wakeups: Wakeups, offloader: Offloader) -> None:
        self._store = store
        self._wakeups = wakeups
        self._offloader = offloader

    async def Reserve(self, request: pb.ReserveRequest) -> pb.ReserveResponse:
        id = _record_id(request)
        request.reservation = arguments.attempt_id(request.reservation, "reservation")
        request.request_sha256 = limits.check_digest(request.request_sha256, "SHA-256")
        ttl = arguments.ttl_of(request.ttl) if request.HasField("ttl") else _DEFAULT_TTL
        lease = arguments.lease_of(request.lease) if request.HasField("lease") else _DEFAULT_LEASE
        deadline = now() + arguments.wait_of(request.wait)
        with self._wakeups.listening(id.hex()) as woken:
            while True:
                woken.clear()
                waiting = now() < deadline
                record = await self._store.reserve(request, ttl, lease, waiting=waiting, cutoff=arguments.cutoff())
                if answer := _answer(record, request.reservation, request.request_sha256):
                    return answer
                if not waiting:
                    raise Conflict(f"the request {request.name.key!r} is being worked on")
                await wait_for_event(woken, min(record.time_left.total_seconds(), POLL_SECONDS, deadline - now()))

    async def RenewReservation(self, request: pb.RenewReservationRequest) -> pb.RenewReservationResponse:
        if not await self._settle(request, "reserved"):
            raise _superseded(request)
        return pb.RenewReservationResponse()

    async def Finalize(self, request: pb.FinalizeRequest) -> pb.FinalizeResponse:
        record = await self._settle(request, "finalized", request.response if request.HasField("response") else None)
        if not record:
            raise _superseded(request)
        return pb.FinalizeResponse(record=record.to_proto())

    async def ReleaseReservation(self, request: pb.ReleaseReservationRequest) -> pb.ReleaseReservationResponse:
        return pb.ReleaseReservationResponse(released=bool(await self._settle(request, "released")))

    async def Resolve(self, request: pb.ResolveRequest) -> pb.ResolveResponse:
        if not (request.release or request.HasField("response")):
            raise InvalidArgument("resolve a record with a response, or with release")
        state: State = "released" if request.release else "finalized"
        if not await self._settle(request, state, None if request.release else request.response):
            raise Conflict(f"the request {request.name.key!r} has no lapsed reservation")
        return pb.ResolveResponse()

    async def GetRecord(self, request: pb.GetRecordRequest) -> pb.GetRecordResponse:
        record = await self._store.get(_record_id(request))
        return pb.GetRecordResponse(record=record.to_proto() if record else None)

    async def ListLapsed(self, request: pb.ListLapsedRequest) -> pb.ListLapsedResponse:
        lapsed = await self._store.lapsed(limits.check_namespace(request.namespace))
        return pb.ListLapsedResponse(records=[record.to_proto() for record in lapsed])

    async def _settle(
        self, request: ByWorker | pb.ResolveRequest, state: State, response: Value | None = None
    ) -> StoredRecord | None:
        id, reservation, digest = _record_id(request), None, ""
        if not isinstance(request, pb.ResolveRequest):
            reservation = arguments.attempt_id(limits.check_key(request.reservation, "reservation"), "reservation")
        if response is not None:
            limits.check_value_size(len(values.split(response)[1]))
            digest = await self._offloader.run(lambda: values.digest(response), [response])
        record = await self._store.settle(request.namespace, id, reservation, state, response, digest)
        if record and record.awaited and state != "reserved":
            self._wakeups.wake(id.hex())
        return record


def _record_id(request: ByWorker | pb.ReserveRequest | pb.ResolveRequest | pb.GetRecordRequest) -> bytes:
    request.namespace, name = limits.check_namespace(request.namespace), request.name
    limits.check_record_name(name.key, name.scope, name.owner)
    return record_id(request.namespace, name)


def _answer(record: StoredRecord, reservation: str, digest: str) -> pb.ReserveResponse | None:
    """Returns None while another worker has the record."""
    key = record.key.decode()
    if record.state == "released":
        raise Conflict(f"this reservation of {key!r} has been released; make a new one")
    if record.request_sha256 != digest:
        raise RequestMismatch(f"the key {key!r} was used for another request")
    if record.state == "finalized":
        return pb.ReserveResponse(record=record.to_proto(), replayed=True)
    if record.reservation == reservation:
        return pb.ReserveResponse(record=record.to_proto(), reservation=reservation)
    if record.lapsed:
        raise Blocked(
            f"the worker on {key!r} stopped renewing its lease, and may have done its work; resolve the record"
        )
    return None


def _superseded(request: ByWorker) -> Conflict:
    return Conflict(f"this reservation of {request.name.key!r} is over: it was taken over, resolved or released")
