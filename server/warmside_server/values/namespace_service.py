"""NamespaceService: reads and changes policies."""

from contextlib import suppress

from warmside.errors import Error
from warmside.v1 import namespaces_pb2 as pb
from warmside.wire.clock import now
from warmside.wire.limits import check_namespace
from warmside_server.access.rights import caller
from warmside_server.coherence.broadcaster import Broadcaster
from warmside_server.coherence.membership import Membership
from warmside_server.coherence.term import Term
from warmside_server.stores.base import TIMEOUT_SECONDS
from warmside_server.stores.policy import Policy
from warmside_server.values.policies import Policies


class NamespaceService:
    def __init__(self, policies: Policies, membership: Membership, broadcaster: Broadcaster) -> None:
        self._policies = policies
        self._membership = membership
        self._broadcaster = broadcaster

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
        await self._broadcaster.broadcast(term, [])  # The broadcast carries the new revision.
        if request.durable:
            with suppress(Error):  # This only frees memory, because these keys are never read again.
                await term.redis.in_generation(policy.generation).clear(request.name, now() + TIMEOUT_SECONDS)
        return policy
