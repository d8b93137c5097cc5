"""StatusService: merges this server's status with that of the other servers."""

import asyncio
import socket
from collections.abc import Awaitable
from contextlib import aclosing, suppress
from dataclasses import dataclass

from cachetools import TTLCache

from warmside.errors import Error
from warmside.v1 import status_pb2 as pb
from warmside.v1.files_pb2 import Holding, OrderRequest
from warmside.wire.clock import now
from warmside.wire.methods import status as rpc
from warmside_common.metrics.reads import ReadStats
from warmside_common.process.health import UP
from warmside_common.rpc.remote import Remote
from warmside_server.access.rights import UNCHECKED, Rights, caller
from warmside_server.coherence.membership import Membership
from warmside_server.coherence.peers import Peers
from warmside_server.coherence.subscribers import Subscribers
from warmside_server.media_app import Media
from warmside_server.status import history
from warmside_server.status.alerts import alerts_of
from warmside_server.status.monitoring import Monitoring

_TIMEOUT_SECONDS = 1.0
_HOT_FILES, _CANDIDATES, _QUEUED_USERS, _EVENTS = 8, 100, 8, 12
_MAX_ROUTINE_EVENTS = 4
_ROUTINE_EVENTS = ("cache_hit", "cache_miss")
_COPIES_KEPT_SECONDS = 4.0
"""Finding copies asks every host, which is too costly for each refresh of the page."""


@dataclass(eq=False, repr=False)
class StatusService:
    _membership: Membership
    _subscribers: Subscribers
    _peers: Peers
    _monitoring: Monitoring
    _media: Media
    _reads: ReadStats
    _history: history.History

    def __post_init__(self) -> None:
        self._own_activity = pb.Activity()
        self._copies: TTLCache[str, asyncio.Task[list[Holding]]] = TTLCache(_CANDIDATES, _COPIES_KEPT_SECONDS, now)

    def step(self) -> None:
        before, self._own_activity = self._own_activity, self._reads.activity()
        self._history.note(before, self._own_activity)
        self._history.step()

    async def GetStatus(self, request: pb.GetStatusRequest) -> pb.GetStatusResponse:
        rights = caller.get()
        return self._own_part() if request.forwarded and rights.peer else await self.of_fleet(rights)

    async def of_fleet(self, rights: Rights) -> pb.GetStatusResponse:
        # Collected now, because a server may leave before its task starts.
        remotes = list(map(self._peers.remote, self._peers.ids))
        parts = [self._own_part(), *await asyncio.gather(*map(self._part_of, remotes))]
        files = sorted((file for part in parts for file in part.hot_files), key=lambda file: file.views)
        hottest = [*{file.path: file for file in files if rights.has_path(file.path)}.values()]
        status = pb.GetStatusResponse(
            total=history.summed(part.total for part in parts),
            history=history.merged([part.history for part in parts]),
            seconds_per_step=history.STEP_SECONDS,
            hosts=sorted((host for part in parts for host in part.hosts), key=lambda host: host.name),
            slow_hosts=sorted(
                (host for part in parts for host in part.slow_hosts), key=lambda host: -host.delay_seconds
            ),
            servers=sorted((server for part in parts for server in part.servers), key=lambda server: server.address),
            hot_files=sorted(hottest, key=lambda file: (-file.views, file.path))[:_HOT_FILES],
        )
        additions = self._add_slots(status, rights), self._add_events(status, rights)
        await asyncio.gather(*map(_if_in_time, additions), *map(self._add_copies, status.hot_files))
        for dependency in (each for server in status.servers for each in server.dependencies):
            if dependency.name == "origin" and dependency.state != UP and not rights.has_path(""):
                dependency.detail = ""  # It may name a file.
        status.alerts.extend(alerts_of(status))
        return status

    def _own_part(self) -> pb.GetStatusResponse:
        address = self._membership.address or socket.gethostname()
        hosts = [sidecar.status() for sidecar in self._subscribers.sidecars.values()]
        for host in hosts:
            host.server = address
            host.activity.CopyFrom(history.summed([host.activity]))
        slow_hosts = self._subscribers.directory.delays.slow_hosts()
        for slow_host in slow_hosts:
            slow_host.server = address
        return pb.GetStatusResponse(
            total=history.summed([self._reads.activity(), *(host.activity for host in hosts)]),
            history=self._history.steps,
            hosts=hosts,
            slow_hosts=slow_hosts,
            servers=[pb.ServerStatus(address=address, dependencies=self._monitoring.dependencies())],
            hot_files=self._media.catalogue.most_viewed(_CANDIDATES),
        )

    async def _part_of(self, remote: Remote) -> pb.GetStatusResponse:
        try:
            request = pb.GetStatusRequest(forwarded=True)
            part = await remote.call(rpc.GET_STATUS, request, timeout=_TIMEOUT_SECONDS)
        except Error:
            return pb.GetStatusResponse(servers=[pb.ServerStatus(address=remote.address)])
        return part

    async def _add_slots(self, status: pb.GetStatusResponse, rights: Rights) -> None:
        status.slots.CopyFrom(await self._media.slots.counts())
        if status.slots.queued and rights.has_path(""):
            status.queue.extend(await self._media.slots.front_of_queue(_QUEUED_USERS))

    async def _add_events(self, status: pb.GetStatusResponse, rights: Rights) -> None:
        routine = 0
        for event in await self._media.subscriptions.latest():
            if rights.has_path(event.path) and len(status.events) < _EVENTS:
                routine += event.type in _ROUTINE_EVENTS
                if event.type not in _ROUTINE_EVENTS or routine <= _MAX_ROUTINE_EVENTS:
                    status.events.append(event)

    async def _add_copies(self, file: pb.HotFile) -> None:
        if not (search := self._copies.get(file.path)):
            self._copies[file.path] = search = asyncio.create_task(self._find_copies(file.path))
        file.copies.extend(await asyncio.shield(search))

    async def _find_copies(self, path: str) -> list[Holding]:
        """The copies on the hosts that answer in time."""
        caller.set(UNCHECKED)  # Applies to this task only. The file was already chosen by the caller's rights.
        copies: list[Holding] = []

        async def ask() -> None:
            async with aclosing(self._media.orders.carry_out(OrderRequest(path=path))) as reports:
                async for report in reports:
                    copies.extend(holding for holding in report.holdings if holding.cached_bytes)

        await _if_in_time(ask())
        return sorted(copies, key=lambda holding: holding.host)


async def _if_in_time(work: Awaitable[None]) -> None:
    with suppress(Error, TimeoutError):
        async with asyncio.timeout(_TIMEOUT_SECONDS):
            await work
