"""The services that a sidecar has no part in: it passes their calls to its server, as the bytes that they are."""

from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing

import grpc
from google.protobuf.descriptor import MethodDescriptor, ServiceDescriptor
from google.protobuf.descriptor_pb2 import MethodOptions

from warmside.v1 import counters_pb2, idempotency_pb2, locks_pb2, namespaces_pb2, objects_pb2, status_pb2
from warmside_common.rpc.router import seconds_left, streaming, unary
from warmside_sidecar.link import Link

_PROTOS = (counters_pb2, idempotency_pb2, locks_pb2, namespaces_pb2, objects_pb2, status_pb2)


class _Relay:
    def __init__(self, uplink: Link, method: MethodDescriptor) -> None:
        self._link = uplink
        self._path = f"/{method.containing_service.full_name}/{method.name}"
        self._writing = method.GetOptions().idempotency_level != MethodOptions.NO_SIDE_EFFECTS

    @unary
    async def call(self, request: bytes) -> object:
        session = await self._link.session()
        method = session.channel.unary_unary(self._path)
        return await session.call(method, request, writing=self._writing, timeout=seconds_left())

    @streaming
    async def converse(self, requests: AsyncIterator[bytes]) -> AsyncGenerator[bytes, None]:
        session = await self._link.session()
        method = session.channel.stream_stream(self._path)
        async with aclosing(session.stream(method, requests, writing=self._writing)) as responses:
            async for response in responses:
                yield response


def add_relays(server: grpc.aio.Server, uplink: Link) -> None:
    services = (service for proto in _PROTOS for service in proto.DESCRIPTOR.services_by_name.values())
    server.add_generic_rpc_handlers([_handler(service, uplink) for service in services])


def _handler(service: ServiceDescriptor, uplink: Link) -> grpc.GenericRpcHandler:
    handlers: dict[str, grpc.RpcMethodHandler[bytes, bytes]] = {}
    for method in service.methods:
        relay = _Relay(uplink, method)
        handlers[method.name] = (
            grpc.stream_stream_rpc_method_handler(relay.converse)
            if method.client_streaming
            else grpc.unary_unary_rpc_method_handler(relay.call)
        )
    return grpc.method_handlers_generic_handler(service.full_name, handlers)
