"""Relays the calls of the services that only a server implements."""

from collections.abc import AsyncGenerator, AsyncIterator, Awaitable
from contextlib import aclosing

from google.protobuf.descriptor import MethodDescriptor
from google.protobuf.descriptor_pb2 import MethodOptions

from warmside.v1 import counters_pb2, idempotency_pb2, locks_pb2, namespaces_pb2, objects_pb2, status_pb2
from warmside.wire.durations import seconds_in
from warmside.wire.method import Duplex, Unary
from warmside_common.rpc.router import Router, parser_of, path_of, seconds_left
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
        self._may_wait = "wait" in method.input_type.fields_by_name
        self._parse = parser_of(method)

    def call(self, request: bytes) -> Awaitable[bytes]:
        # A waiting caller needs its own call, because only that lets the server see a cancellation.
        is_quick = self._is_ledger and not (self._may_wait and seconds_in(self._parse(request).wait))
        if is_quick and (session := self._link.leased):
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


def add_relays(router: Router, uplink: Link) -> None:
    for proto in (*_LEDGER, *_OTHERS):
        for service in proto.DESCRIPTOR.services_by_name.values():
            for method in service.methods:
                relay = _Relay(uplink, method)
                router.add_method(method, relay.duplex if method.client_streaming else relay.call, parse=bytes)
