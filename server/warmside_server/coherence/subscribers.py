"""The sidecars, watchers and waiters on this server that must be notified of a change."""

import asyncio
from collections.abc import AsyncGenerator, Callable, Sequence
from typing import Protocol

from warmside.v1 import link_pb2 as pb
from warmside.v1.files_pb2 import OrderRequest, OrderResponse
from warmside.v1.status_pb2 import HostStatus
from warmside.wire.clock import now
from warmside_common import masks
from warmside_common.changes import Listeners
from warmside_common.tasks import resolve
from warmside_server.access.rights import Rights
from warmside_server.coherence.directory import Directory, Holder
from warmside_server.coherence.waiters import Waiters
from warmside_server.coherence.watchers import Watchers

ANYTHING = pb.Change(kind=pb.CHANGE_KIND_ANYTHING)


class Sidecar(Protocol):
    host: str
    rights: Rights

    @property
    def is_linked(self) -> bool: ...

    def dismiss(self) -> None:
        """Ask the sidecar to give up its lease."""

    def redirect(self, server_ids: Sequence[str]) -> None: ...

    def status(self) -> HostStatus: ...

    def order(self, request: OrderRequest) -> AsyncGenerator[OrderResponse, None]: ...


class Subscribers:
    def __init__(self, directory_entries: int) -> None:
        self.directory = Directory(directory_entries, now)
        self.watchers = Watchers()
        self.waiters = Waiters()
        self._redirects = 0
        self.sidecars: dict[Holder, Sidecar] = {}
        self.listeners = Listeners()
        """Parts of this server with state of their own. They are notified first, before any sidecar can ask again."""

    def notify(
        self,
        changes: Sequence[pb.Change],
        writer: Holder | None = None,
        on_progress: Callable[[int], object] | None = None,
    ) -> asyncio.Future[None]:
        """The future is done once no sidecar of this server can serve the old values.

        `on_progress` gets the mask of the changes that are still pending, each time it shrinks.
        """
        acknowledged: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        unsettled = everything = masks.of_all(changes)

        def report(pending: int) -> None:
            nonlocal unsettled
            newly, unsettled = unsettled & ~pending, pending
            settled = changes if newly == everything else list(masks.select(changes, newly))
            # These come last, so that a watcher that reads the key at once finds the new value.
            self.waiters.wake(settled)
            self.watchers.publish(settled)
            if on_progress and (newly or not pending):
                on_progress(pending)
            if not pending:
                resolve(acknowledged, None)

        self.listeners.notify(changes)
        self.directory.invalidate(changes, report, writer)
        return acknowledged

    def linked(self) -> list[Sidecar]:
        return [sidecar for sidecar in self.sidecars.values() if sidecar.is_linked]

    def redirect(self, count: int, server_ids: Sequence[str]) -> None:
        """Sidecars take turns, because some may know no other server."""
        linked = self.linked()
        for _ in range(min(count, len(linked))):
            self._redirects += 1
            linked[self._redirects % len(linked)].redirect(server_ids)

    def send_away(self) -> None:
        """This server may miss changes from now on."""
        self.watchers.end_all()
        self.waiters.wake([ANYTHING])
        self.listeners.notify([ANYTHING])
        for sidecar in list(self.sidecars.values()):
            sidecar.dismiss()

    async def dismiss(self) -> None:
        """Return once no sidecar has a lease from this server."""
        self.send_away()
        while self.directory.holders:  # noqa: ASYNC110 - a lease runs out with no event to wait for
            await asyncio.sleep(0.005)
