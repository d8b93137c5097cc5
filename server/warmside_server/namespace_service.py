"""NamespaceService."""

from warmside.v1 import namespaces_pb2 as pb
from warmside.wire.limits import check_namespace
from warmside_server.access.rights import caller
from warmside_server.coherence.announcer import Announcer
from warmside_server.coherence.membership import Membership, Term
from warmside_server.namespaces import Policies, Policy


class NamespaceService:
    def __init__(self, policies: Policies, membership: Membership, announcer: Announcer) -> None:
        self._policies = policies
        self._membership = membership
        self._announcer = announcer

    async def GetNamespace(self, request: pb.GetNamespaceRequest) -> pb.GetNamespaceResponse:
        name = check_namespace(request.name)
        await self._membership.term()
        return pb.GetNamespaceResponse(namespace=self._policies.of(name).to_proto(name))

    async def ListNamespaces(self, request: pb.ListNamespacesRequest) -> pb.ListNamespacesResponse:
        await self._membership.term()
        declared = sorted(each for each in self._policies.declared.items() if caller.get().has_namespace(each[0]))
        return pb.ListNamespacesResponse(namespaces=[policy.to_proto(name) for name, policy in declared])

    async def UpdateNamespace(self, request: pb.UpdateNamespaceRequest) -> pb.UpdateNamespaceResponse:
        request.name = check_namespace(request.name)
        term = await self._membership.term()
        policy = await term.writes.finish(self._update(term, request))
        return pb.UpdateNamespaceResponse(namespace=policy.to_proto(request.name))

    async def _update(self, term: Term, request: pb.UpdateNamespaceRequest) -> Policy:
        policy = await self._policies.update(request)
        await self._announcer.announce(term, [])  # It carries the new revision.
        return policy
