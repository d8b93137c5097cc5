"""Namespace policies."""

from google.protobuf.duration_pb2 import Duration

from warmside._arguments import Seconds, Ttl, duration
from warmside._async.connection import AsyncConnection
from warmside.errors import InvalidArgument
from warmside.results import Namespace
from warmside.v1 import namespaces_pb2 as pb
from warmside.wire.limits import check_namespace
from warmside.wire.methods import namespaces as rpc


class AsyncNamespaces:
    """Namespace policies: `cache.namespaces`."""

    def __init__(self, connection: AsyncConnection) -> None:
        self._connection = connection

    async def get(self, name: str) -> Namespace:
        """Read a namespace's policy.

        Args:
            name: The namespace.

        Returns:
            The policy, which is the default one if the name is not declared.

        Raises:
            Unavailable: The cache could not be reached in time.
        """
        request = pb.GetNamespaceRequest(name=check_namespace(name))
        response = await self._connection.read(rpc.GET_NAMESPACE, request)
        return Namespace.from_proto(response.namespace)

    async def list(self) -> list[Namespace]:
        """List the declared namespaces.

        Returns:
            Their policies, by name.

        Raises:
            Unavailable: The cache could not be reached in time.
        """
        request = pb.ListNamespacesRequest()
        response = await self._connection.read(rpc.LIST_NAMESPACES, request)
        return [Namespace.from_proto(policy) for policy in response.namespaces]

    async def update(
        self,
        name: str,
        *,
        default_ttl: Ttl | None = None,
        max_ttl: Seconds | None = None,
        durable: bool | None = None,
        disk: bool | None = None,
        force: bool = False,
    ) -> Namespace:
        """Declare a namespace, or change the given parts of its policy.

        Args:
            name: The namespace.
            default_ttl: The TTL of a write that gives none, or `"forever"`. Until it is set, it is 10 minutes in a
                volatile namespace and forever in a durable one, but at most `max_ttl`.
            max_ttl: The longest TTL that a write may give, at least `default_ttl`. 0 removes the maximum.
            durable: Whether the values are kept in Postgres. After a change, the namespace starts empty.
            disk: Whether sidecars keep copies on their SSDs.
            force: Make a durable namespace volatile even if it has entries. They are deleted.

        Returns:
            The new policy.

        Raises:
            Conflict: The namespace would become volatile, but it has entries.
            OutcomeUnknown: The write got no answer, and may have been applied.
        """
        if not all(isinstance(flag, bool | None) for flag in (durable, disk, force)):
            raise InvalidArgument("durable, disk and force are True or False")
        request = pb.UpdateNamespaceRequest(
            name=check_namespace(name),
            default_ttl=None
            if default_ttl is None
            else Duration()
            if default_ttl == "forever"
            else duration(default_ttl),
            max_ttl=None if max_ttl is None else duration(max_ttl) if max_ttl else Duration(),
            durable=durable,
            disk=disk,
            force=force,
        )
        response = await self._connection.write(rpc.UPDATE_NAMESPACE, request)
        return Namespace.from_proto(response.namespace)
