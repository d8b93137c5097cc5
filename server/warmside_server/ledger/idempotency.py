"""IdempotencyService."""

from datetime import timedelta

from warmside.errors import Blocked, Conflict, Damaged, InvalidArgument, RequestMismatch
from warmside.v1 import idempotency_pb2 as pb
from warmside.v1.entry_pb2 import Entry, Value
from warmside.wire import limits, values
from warmside.wire.clock import now
from warmside_common import records
from warmside_common.tasks import wait_for_event
from warmside_server.ledger import arguments
from warmside_server.ledger.wakeups import LOOK_AGAIN_SECONDS, Wakeups
from warmside_server.postgres.database import Database, Row
from warmside_server.turns import Turns

_DEFAULT_TTL = timedelta(days=2)
_DEFAULT_LEASE = timedelta(seconds=limits.DEFAULT_LEASE_SECONDS)
_COLUMNS = """
    id, namespace, scope, owner, key, state, reservation, request_sha256, first_seen_at, last_used_at, expires_at,
    awaited, response_sha256, lapses_at <= now() AS lapsed, lapses_at - clock_timestamp() AS time_left
"""
_RESERVE = f"""
    SELECT {_COLUMNS}, response, warmside.within($12)
    FROM warmside.reserve($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11)
"""
_SETTLE = f"SELECT {_COLUMNS} FROM warmside.settle_request($1, $2, $3, $4, $5, $6)"
_LIVE = "state <> 'released' AND (expires_at IS NULL OR expires_at > clock_timestamp())"
_GET = f"SELECT {_COLUMNS}, response FROM warmside.requests WHERE id = $1 AND {_LIVE}"
_LAPSED = f"""
    SELECT {_COLUMNS} FROM warmside.requests
    WHERE namespace = $1 AND state = 'reserved' AND lapses_at <= clock_timestamp() AND {_LIVE}
    ORDER BY first_seen_at LIMIT {limits.MAX_BATCH_KEYS}
"""

ByWorker = pb.RenewReservationRequest | pb.FinalizeRequest | pb.ReleaseReservationRequest


class IdempotencyService:
    def __init__(self, database: Database, wakeups: Wakeups, turns: Turns) -> None:
        self._database = database
        self._wakeups = wakeups
        self._turns = turns

    async def Reserve(self, request: pb.ReserveRequest) -> pb.ReserveResponse:
        record_id, name = _record_id(request), request.name
        reservation = arguments.attempt_id(request.reservation, "reservation")
        digest = limits.check_digest(request.request_sha256, "SHA-256")
        record = (
            *(record_id, request.namespace, name.scope.encode(), name.owner.encode(), name.key.encode()),
            *(reservation, digest),
            arguments.ttl_of(request.ttl) if request.HasField("ttl") else _DEFAULT_TTL,
            arguments.lease_of(request.lease) if request.HasField("lease") else _DEFAULT_LEASE,
            request.retry_lapsed,
        )
        given_up = now() + arguments.wait_of(request.wait)
        with self._wakeups.listening(record_id.hex()) as woken:
            while True:
                woken.clear()
                waiting = now() < given_up
                [row] = await self._database.write(_RESERVE, *record, waiting, arguments.deadline(self._database))
                if answer := _answer(row, reservation, digest):
                    return answer
                if not waiting:
                    raise Conflict(f"the request {name.key!r} is being worked on")
                await wait_for_event(woken, min(row["time_left"].total_seconds(), LOOK_AGAIN_SECONDS, given_up - now()))

    async def RenewReservation(self, request: pb.RenewReservationRequest) -> pb.RenewReservationResponse:
        if not await self._settle(request, "reserved"):
            raise _superseded(request)
        return pb.RenewReservationResponse()

    async def Finalize(self, request: pb.FinalizeRequest) -> pb.FinalizeResponse:
        row = await self._settle(request, "finalized", request.response if request.HasField("response") else None)
        if not row:
            raise _superseded(request)
        return pb.FinalizeResponse(record=_record(row))

    async def ReleaseReservation(self, request: pb.ReleaseReservationRequest) -> pb.ReleaseReservationResponse:
        return pb.ReleaseReservationResponse(released=bool(await self._settle(request, "released")))

    async def Resolve(self, request: pb.ResolveRequest) -> pb.ResolveResponse:
        if not (request.release or request.HasField("response")):
            raise InvalidArgument("resolve a record with a response, or with release")
        state, response = ("released", None) if request.release else ("finalized", request.response)
        if not await self._settle(request, state, response):
            raise Conflict(f"the request {request.name.key!r} has no lapsed reservation")
        return pb.ResolveResponse()

    async def GetRecord(self, request: pb.GetRecordRequest) -> pb.GetRecordResponse:
        rows = await self._database.read(_GET, _record_id(request))
        return pb.GetRecordResponse(record=_record(rows[0]) if rows else None)

    async def ListLapsed(self, request: pb.ListLapsedRequest) -> pb.ListLapsedResponse:
        rows = await self._database.read(_LAPSED, limits.check_namespace(request.namespace))
        return pb.ListLapsedResponse(records=map(_record, rows))

    async def _settle(
        self, request: ByWorker | pb.ResolveRequest, state: str, response: Value | None = None
    ) -> Row | None:
        record_id, reservation, stored, digest = _record_id(request), None, None, ""
        if not isinstance(request, pb.ResolveRequest):
            reservation = arguments.attempt_id(limits.check_key(request.reservation, "reservation"), "reservation")
        if response is not None:
            limits.check_value_size(len(values.split(response)[1]))
            digest = await self._turns.run(lambda: values.digest(response), [response])
            stored = records.pack(request.namespace, Entry(key=record_id.hex(), value=response))
        rows = await self._database.write(_SETTLE, record_id, request.namespace, reservation, state, stored, digest)
        if rows and rows[0]["awaited"] and state != "reserved":
            self._wakeups.wake(record_id.hex())
        return rows[0] if rows else None


def _record_id(request: ByWorker | pb.ReserveRequest | pb.ResolveRequest | pb.GetRecordRequest) -> bytes:
    request.namespace, name = limits.check_namespace(request.namespace), request.name
    limits.check_record_name(name.key, name.scope, name.owner)
    return arguments.row_id(request.namespace, name.scope, name.owner, name.key)


def _answer(row: Row, reservation: str, digest: str) -> pb.ReserveResponse | None:
    """None while another worker has the record."""
    key = row["key"].decode()
    if row["state"] == "released":
        raise Conflict(f"this reservation of {key!r} has been released; make a new one")
    if row["request_sha256"] != digest:
        raise RequestMismatch(f"the key {key!r} was used for another request")
    if row["state"] == "finalized":
        return pb.ReserveResponse(record=_record(row), replayed=True)
    if row["reservation"] == reservation:
        return pb.ReserveResponse(record=_record(row), reservation=reservation)
    if row["lapsed"]:
        raise Blocked(f"the worker on {key!r} has fallen silent, and may have done its work; resolve the record")
    return None


def _superseded(request: ByWorker) -> Conflict:
    return Conflict(f"this reservation of {request.name.key!r} is over: it was taken over, resolved or released")


def _record(row: Row) -> pb.Record:
    reserved = pb.RECORD_STATE_LAPSED if row["lapsed"] else pb.RECORD_STATE_RESERVED
    record = pb.Record(
        name=pb.RecordName(scope=row["scope"].decode(), owner=row["owner"].decode(), key=row["key"].decode()),
        state=pb.RECORD_STATE_FINALIZED if row["state"] == "finalized" else reserved,
        request_sha256=row["request_sha256"],
        first_seen_time=row["first_seen_at"],
        last_used_time=row["last_used_at"],
        expire_time=row["expires_at"],
        response_sha256=row["response_sha256"],
    )
    if (stored := row.get("response")) is not None:
        if not (entry := records.unpack(row["namespace"], row["id"].hex(), stored)):
            raise Damaged(f"the work for {record.name.key!r} was done, but its stored response is damaged")
        record.response.CopyFrom(entry.value)
    return record
