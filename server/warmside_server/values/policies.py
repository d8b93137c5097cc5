"""The server's copy of the namespace policies. Every server loads a change before it is acknowledged."""

import asyncio
from collections.abc import Awaitable, Callable

from warmside.errors import OutcomeUnknown, Unavailable
from warmside.v1 import namespaces_pb2 as pb
from warmside.v1.link_pb2 import CHANGE_KIND_MOVED, Change
from warmside_server.stores.policy import Policy
from warmside_server.stores.postgres.namespaces import NamespaceStore

_UNDECLARED = Policy()


class Policies:
    def __init__(self, store: NamespaceStore, notify: Callable[[list[Change]], Awaitable[None]]) -> None:
        self._store = store
        self._notify = notify
        self._loading = asyncio.Lock()
        self._settled_revision = 0
        self.revision = 0
        self.declared: dict[str, Policy] = {}

    def of(self, namespace: str) -> Policy:
        return self.declared.get(namespace, _UNDECLARED)

    async def catch_up(self, revision: int) -> None:
        """Return once this server and its sidecars follow at least that revision."""
        if self._settled_revision >= revision:
            return
        async with self._loading:
            if self._settled_revision >= revision:
                return
            self.revision, loaded = await self._store.load()
            moved = [
                Change(kind=CHANGE_KIND_MOVED, namespace=name)
                for name, policy in loaded.items()
                if (policy.placement, policy.generation) != (self.of(name).placement, self.of(name).generation)
            ]
            self.declared = loaded
            await self._notify(moved)
            self._settled_revision = self.revision

    async def update(self, request: pb.UpdateNamespaceRequest) -> Policy:
        revision, policy = await self._store.update(request, len(self.declared))
        try:
            await self.catch_up(revision)
        except Unavailable as error:
            raise OutcomeUnknown(f"the policy was stored, but is not in force yet: {error}") from None
        return policy
