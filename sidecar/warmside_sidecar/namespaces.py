"""NamespaceService on a sidecar: it asks the server."""

from typing import Any

from warmside.hosting.rpc import unary
from warmside.v1 import namespaces_pb2 as pb
from warmside.v1.namespaces_pb2_grpc import NamespaceServiceServicer
from warmside_sidecar.link import Link


class NamespaceService(NamespaceServiceServicer):
    def __init__(self, uplink: Link) -> None:
        self._link = uplink

    @unary
    async def GetNamespace(self, request: pb.GetNamespaceRequest) -> Any:
        session = await self._link.session()
        return await session.call(session.namespaces.GetNamespace, request)

    @unary
    async def ListNamespaces(self, request: pb.ListNamespacesRequest) -> Any:
        session = await self._link.session()
        return await session.call(session.namespaces.ListNamespaces, request)

    @unary
    async def UpdateNamespace(self, request: pb.UpdateNamespaceRequest) -> Any:
        session = await self._link.session()
        return await session.call(session.namespaces.UpdateNamespace, request, writing=True)
