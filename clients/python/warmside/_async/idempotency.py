"""Idempotency records."""

from __future__ import annotations

import secrets
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal, TypedDict

from warmside import _asyncio_io as io
from warmside import keys
from warmside._arguments import Seconds, duration, lease_duration, seconds_of, waiting_seconds
from warmside._async.connection import AsyncConnection
from warmside._async.renewal import AsyncRenewal
from warmside._attempts import attempting, leaves_outcome_open
from warmside._compute.keying.arguments import form_of
from warmside._compute.keying.forms import Unkeyable
from warmside._compute.keying.legacy import legacy_form_of
from warmside._compute.plan import warn_not_stored
from warmside._compute.results.converter import Converter
from warmside.errors import Conflict, Error, InvalidArgument, OutcomeUnknown, RequestMismatch, Unavailable
from warmside.ledger_results import Once, Record, Reservation
from warmside.v1 import idempotency_pb2 as pb
from warmside.v1.entry_pb2 import Value
from warmside.wire import values
from warmside.wire.clock import now
from warmside.wire.limits import DEFAULT_LEASE_SECONDS, check_key, check_record_name
from warmside.wire.methods import idempotency as rpc
from warmside.wire.status import may_have_applied

_NO_RESPONSE: Any = object()


class OnceOptions(TypedDict, total=False):
    """The options of `run_once` and `Idempotency.reserve`.

    Attributes:
        ttl: How long a finalized record is kept. The default is 2 days.
        wait: How long to wait for another caller's result. The default is 0.
        lease: How long the reservation lasts without a renewal. The default is 15 s.
        on_lapse: What to do about a worker that died, timed out or was cancelled: `"block"`, the default, or `"retry"`.
    """

    ttl: Seconds | None
    wait: Seconds
    lease: Seconds
    on_lapse: Literal["block", "retry"]


class AsyncIdempotency:
    """The single steps of `run_once`, for work that spans several requests: `cache.idempotency`."""

    def __init__(self, connection: AsyncConnection, namespace: str) -> None:
        self._connection = connection
        self._namespace = namespace

    async def reserve(
        self,
        key: str,
        *,
        scope: str = "",
        owner: str = "",
        request: Any = None,
        ttl: Seconds | None = None,
        wait: Seconds = 0,
        lease: Seconds = DEFAULT_LEASE_SECONDS,
        on_lapse: Literal["block", "retry"] = "block",
        resume: bool = False,
    ) -> Reservation:
        """Reserve a key, or replay its record. Nothing renews the reservation.

        Args:
            key: The idempotency key.
            scope: The kind of operation, as part of the record's name.
            owner: The user, as part of the record's name.
            request: The request's data. A retry must have the same.
            ttl: How long the finalized record is kept. The default is 2 days.
            wait: How long to wait for another caller's result.
            lease: How long the reservation lasts. Choose more than the work takes.
            on_lapse: `"retry"` takes over from a worker whose lease has expired.
            resume: If the same request has a reservation whose lease is running, return that one, marked as
                `resumed`. Its lease is not renewed.

        Returns:
            The reservation. If it is `replayed`, use its `response`, and do no work.

        Raises:
            Conflict: Another caller has the key.
            Blocked: An earlier worker died, timed out or was cancelled, and may have done the work.
            Released: The key was released with `remember=True`.
            RequestMismatch: The key was used for another request.
            Damaged: The stored response no longer has its digest.
        """
        if on_lapse not in ("block", "retry"):
            raise InvalidArgument(f'on_lapse is "block" or "retry", not {on_lapse!r:.80}')
        message = pb.ReserveRequest(
            namespace=self._namespace,
            name=_name(key, scope, owner),
            ttl=None if ttl is None else duration(ttl),
            lease=lease_duration(lease),
            retry_lapsed=on_lapse == "retry",
            reservation=secrets.token_hex(16),
            resume=resume,
            reads_snapshots=True,
        )
        seconds = waiting_seconds(wait)
        try:
            digest = "" if request is None else keys.of(form_of(request, "request"))
            # The second field marks the record, so that its digest is never taken for one of the first release.
            message.request_sha256 = message.legacy_request_sha256 = digest
            return await self._reserve(message, seconds)
        except (Unkeyable, RequestMismatch):
            if not await self._has_legacy_record(message, digest := _legacy_digest(request)):
                raise
        message.request_sha256, message.legacy_request_sha256 = digest, ""
        return await self._reserve(message, seconds)

    async def renew(self, reservation: Reservation) -> None:
        """Restart a reservation's lease.

        Args:
            reservation: The result of `reserve`.

        Raises:
            Conflict: The reservation was taken over, resolved or released.
        """
        request = pb.RenewReservationRequest(**self._of(reservation))
        await self._connection.repeat(rpc.RENEW_RESERVATION, request)

    async def finalize(self, reservation: Reservation, response: Any = None) -> Record:
        """Store the response. A second call changes nothing.

        Args:
            reservation: The result of `reserve`.
            response: Bytes, text or JSON data, for retries to get.

        Returns:
            The record, with the first response that was stored.

        Raises:
            Conflict: The reservation was taken over, resolved or released.
            OutcomeUnknown: The write got no answer, and may have been applied.
        """
        if reservation.replayed and reservation.record:
            return reservation.record
        value = values.encode(response)
        record = await self._finalize(reservation, value)
        if record.response_sha256 == values.digest(value):
            return replace(record, response=response)
        return await self.get(record.key, scope=record.scope, owner=record.owner) or record

    async def release(self, reservation: Reservation, *, remember: bool = False) -> bool:
        """Free the key, for work that has had no effect. A finalized record stays.

        Args:
            reservation: The result of `reserve`.
            remember: Keep the key for the record's `ttl`, so that a late duplicate gets `Released`.

        Returns:
            Whether this reservation still had the key.

        Raises:
            OutcomeUnknown: The write got no answer, and may have been applied.
        """
        if reservation.replayed:
            return False
        request = pb.ReleaseReservationRequest(**self._of(reservation), remember=remember)
        return (await self._connection.settle(rpc.RELEASE_RESERVATION, request)).released

    async def get(self, key: str, *, scope: str = "", owner: str = "") -> Record | None:
        """Read a record.

        Args:
            key: The idempotency key.
            scope: The kind of operation, as part of the record's name.
            owner: The user, as part of the record's name.

        Returns:
            The record, or None if the key is free.

        Raises:
            Unavailable: Postgres could not be reached in time.
            Damaged: The stored response no longer has its digest.
        """
        response = await self._get(_name(key, scope, owner))
        return Record.from_proto(response.record) if response.HasField("record") else None

    async def lapsed(self) -> list[Record]:
        """List the records whose workers died, timed out or were cancelled.

        Returns:
            The oldest 1,000.

        Raises:
            Unavailable: Postgres could not be reached in time.
        """
        response = await self._connection.read(rpc.LIST_LAPSED, pb.ListLapsedRequest(namespace=self._namespace))
        return list(map(Record.from_proto, response.records))

    async def resolve(
        self, key: str, *, scope: str = "", owner: str = "", response: Any = _NO_RESPONSE, release: bool = False
    ) -> None:
        """Settle a lapsed record. Give either `response` or `release`.

        Args:
            key: The idempotency key.
            scope: The kind of operation, as part of the record's name.
            owner: The user, as part of the record's name.
            response: The response, if the work was done.
            release: True if it was not done, to free the key.

        Raises:
            Conflict: The record is not lapsed.
            OutcomeUnknown: The write got no answer, and may have been applied.
        """
        if bool(release) == (response is not _NO_RESPONSE):
            raise InvalidArgument("resolve a record with a response, or with release=True")
        request = pb.ResolveRequest(namespace=self._namespace, name=_name(key, scope, owner), release=True)
        if not release:
            request.response.CopyFrom(values.encode(response))
        await self._connection.write(rpc.RESOLVE, request)

    async def _has_legacy_record(self, message: pb.ReserveRequest, digest: str) -> bool:
        """Whether the first release has stored this request, under the digest that it gave it."""
        if digest in ("", message.request_sha256):
            return False
        record = (await self._get(message.name)).record
        return not record.legacy_request_sha256 and record.request_sha256 == digest

    async def _reserve(self, message: pb.ReserveRequest, seconds: float) -> Reservation:
        key, scope, owner = message.name.key, message.name.scope, message.name.owner
        try:
            answer, _ = await self._connection.wait_for(rpc.RESERVE, message, seconds)
            resumed = answer.reservation not in ("", message.reservation)
            record = Record.from_proto(answer.record)
            return Reservation(key, scope, owner, answer.reservation, answer.replayed, record, resumed, answer.attempt)
        except BaseException as error:
            if may_have_applied(error):
                await self._withdraw(message.name, message.reservation, error)
            raise

    async def _withdraw(self, name: pb.RecordName, reservation: str, cause: BaseException) -> None:
        """Otherwise a grant would block the key, although no work was begun."""
        request = pb.ReleaseReservationRequest(namespace=self._namespace, name=name, withdrawn_id=reservation)
        await self._connection.clean_up(rpc.RELEASE_RESERVATION, request, cause)

    async def _get(self, name: pb.RecordName) -> pb.GetRecordResponse:
        request = pb.GetRecordRequest(namespace=self._namespace, name=name, show_released=True)
        return await self._connection.read(rpc.GET_RECORD, request)

    async def _run(
        self, reservation: Reservation, function: Callable[[], Any], converter: Converter, lease: Seconds
    ) -> Once[Any]:
        if reservation.replayed and (record := reservation.record):
            return Once(_replay(record, converter), True, record)
        renewal = pb.RenewReservationRequest(**self._of(reservation))
        try:
            renewer = AsyncRenewal(
                self._connection, rpc.RENEW_RESERVATION, renewal, seconds_of(lease), since=now(), renews_late=True
            )
        except BaseException as error:  # Ctrl-C can come while its thread starts.
            await self._withdraw(renewal.name, reservation.id, error)
            raise
        already_handling = sys.exc_info()[1]
        try:
            try:
                with attempting(reservation.attempt):
                    result = await io.outcome(function())
            except GeneratorExit:  # A coroutine that is being closed cannot wait for a call, so its lease runs out.
                raise
            except BaseException as error:
                if not renewer.is_inherited:
                    with suppress(Error):  # It then lapses.
                        if leaves_outcome_open(error, already_handling):
                            await self._give_up(reservation, error)
                        else:
                            await self.release(reservation)
                raise
            record = await self._finalize(reservation, _storable(reservation.key, result, converter))
        finally:
            renewer.stop()
        return Once(result, False, replace(record, response=result))

    async def _give_up(self, reservation: Reservation, cause: BaseException) -> None:
        """Block the key now, and not only at the end of the lease."""
        request = pb.RenewReservationRequest(**self._of(reservation), give_up=True)
        await self._connection.clean_up(rpc.RENEW_RESERVATION, request, cause)

    async def _finalize(self, reservation: Reservation, response: Value | None) -> Record:
        request = pb.FinalizeRequest(**self._of(reservation), response=response)
        try:
            return Record.from_proto((await self._connection.settle(rpc.FINALIZE, request)).record)
        except Unavailable as error:
            raise OutcomeUnknown(
                f"the work for {reservation.key!r} is done, but may not be on record: {error}"
            ) from None

    def _of(self, reservation: Reservation) -> dict[str, Any]:
        name = _name(reservation.key, reservation.scope, reservation.owner)
        return {"namespace": self._namespace, "name": name, "reservation": check_key(reservation.id, "reservation")}


def _name(key: str, scope: str, owner: str) -> pb.RecordName:
    check_record_name(key, scope, owner)
    return pb.RecordName(key=key, scope=scope, owner=owner)


def _legacy_digest(request: Any) -> str:
    with suppress(Exception):  # Then the first release cannot have stored it.
        return "" if request is None else keys.of(legacy_form_of(request))
    return ""


def _storable(key: str, result: Any, converter: Converter) -> Value | None:
    """The work is done, so its key is finalized even if the result cannot be kept."""
    try:
        return converter.store(result)
    except Exception as error:
        warn_not_stored([key], error)
        return None


def _replay(record: Record, converter: Converter) -> Any:
    if record.response_sha256 is None:
        raise Conflict(f"the work for {record.key!r} was done, but its result could not be stored")
    try:
        return converter.load(record.response)
    except Exception as error:
        raise Conflict(
            f"the work for {record.key!r} was done, but its result does not fit the type: {error}"
        ) from error
