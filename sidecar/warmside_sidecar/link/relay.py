"""Relays the calls of the services that only a server implements."""

from collections.abc import AsyncGenerator, AsyncIterator, Awaitable
from contextlib import aclosing
from functools import partial
from typing import Any

from google.protobuf.descriptor import MethodDescriptor
from google.protobuf.descriptor_pb2 import MethodOptions

from warmside.v1 import counters_pb2, idempotency_pb2, locks_pb2, namespaces_pb2, objects_pb2, status_pb2
from warmside.wire.durations import seconds_in
from warmside.wire.method import Duplex, Unary
from warmside.wire.methods import idempotency, locks
from warmside_common.rpc.router import Router, parser_of, path_of, seconds_left
from warmside_common.tasks import Tasks
from warmside_common.withdrawals import Withdrawals, attempt_id
from warmside_sidecar.link.uplink import Link

_LEDGER = (counters_pb2, idempotency_pb2, locks_pb2)
_OTHERS = (namespaces_pb2, objects_pb2, status_pb2)


class _Relay:
    """Relays messages as bytes, so that the sidecar need not parse and rebuild them."""

    def __init__(self, uplink: Link, method: MethodDescriptor) -> None:
        self._link = uplink
        self._unary: Unary[bytes, bytes] = Unary(path_of(method), bytes, bytes)
        self._duplex: Duplex[bytes, bytes] = Duplex(path_of(method), bytes, bytes)
        self._writing = method.GetOptions().idempotency_level != MethodOptions.NO_SIDE_EFFECTS
        self._is_ledger = any(method.containing_service.file is proto.DESCRIPTOR for proto in _LEDGER)

    def call(self, request: bytes) -> Awaitable[bytes]:
        if self._is_ledger and (session := self._link.leased):
            return session.call_on_link(self._unary, request, writing=self._writing, timeout=seconds_left())
        return self._call_off_link(request)

    async def _call_off_link(self, request: bytes) -> bytes:
        session = await self._link.session()
        return await session.call(self._unary, request, writing=self._writing, timeout=seconds_left())

    async def duplex(self, requests: AsyncIterator[bytes]) -> AsyncGenerator[bytes, None]:
        session = await self._link.session()
        async with aclosing(session.duplex(self._duplex, requests, writing=self._writing)) as responses:
            async for response in responses:
                yield response


class _AcquiringRelay(_Relay):
    """For AcquireLock and Reserve. A server sees no cancellation on the Link, so the sidecar withdraws such a call."""

    def __init__(self, uplink: Link, method: MethodDescriptor, withdrawals: Withdrawals) -> None:
        super().__init__(uplink, method)
        self._parse = parser_of(method)
        self._withdrawals = withdrawals

    async def call(self, request: bytes) -> bytes:
        message = self._parse(request)
        message.call_id = attempt_id("", "call id")
        session = await self._link.session()
        # A waiting caller needs its own call, so that the server stops waiting when the caller does.
        send = session.call if seconds_in(message.wait) else session.call_on_link
        with self._withdrawals.if_unanswered(partial(self._withdraw, message)):
            return await send(self._unary, message.SerializeToString(), writing=True, timeout=seconds_left())

    async def _withdraw(self, call: Any) -> None:
        names = {"namespace": call.namespace, "withdrawn_id": call.call_id}
        if isinstance(call, locks_pb2.AcquireLockRequest):
            await self._link.call(locks.RELEASE_LOCK, locks_pb2.ReleaseLockRequest(key=call.key, **names))
        else:
            release = idempotency_pb2.ReleaseReservationRequest(name=call.name, **names)
            await self._link.call(idempotency.RELEASE_RESERVATION, release)


def add_relays(router: Router, uplink: Link, tasks: Tasks) -> None:
    withdrawals = Withdrawals(tasks)
    for proto in (*_LEDGER, *_OTHERS):
        for service in proto.DESCRIPTOR.services_by_name.values():
            for method in service.methods:
                acquires = path_of(method) in (locks.ACQUIRE_LOCK.path, idempotency.RESERVE.path)
                relay = _AcquiringRelay(uplink, method, withdrawals) if acquires else _Relay(uplink, method)
                router.add_method(method, relay.duplex if method.client_streaming else relay.call, parse=bytes)
