"""Passes an order to every host of the fleet, and merges their reports."""

import asyncio
from collections.abc import AsyncGenerator
from contextlib import aclosing

from warmside.errors import Error
from warmside.v1 import files_pb2 as pb
from warmside_server.coherence.audience import Audience
from warmside_server.coherence.membership import Membership
from warmside_server.coherence.peers import Peers

Reports = AsyncGenerator[pb.OrderResponse, None]


class Orders:
    def __init__(self, membership: Membership, audience: Audience, peers: Peers) -> None:
        self._membership = membership
        self._audience = audience
        self._peers = peers

    async def carry_out(self, request: pb.OrderRequest) -> Reports:
        await self._membership.term()
        remotes = [] if request.forwarded else list(map(self._peers.remote, self._peers.ids))
        request.forwarded = True
        sources = [
            (sidecar.host, sidecar.order(request)) for sidecar in self._audience.sidecars.values() if sidecar.is_linked
        ]
        sources += [(f"the hosts of {remote.name}", remote.stream(remote.files.Order, request)) for remote in remotes]
        merged: asyncio.Queue[pb.OrderResponse | None] = asyncio.Queue(16)

        async def collect(name: str, reports: Reports) -> None:
            try:
                async with aclosing(reports):
                    async for report in reports:
                        await merged.put(report)
            except Error as error:
                await merged.put(
                    pb.OrderResponse(holdings=[pb.Holding(host=name, path=request.path, error=str(error))])
                )
            await merged.put(None)

        collectors = [asyncio.create_task(collect(name, reports)) for name, reports in sources]
        try:
            for _ in collectors:
                while report := await merged.get():
                    yield report
        finally:
            for collector in collectors:
                collector.cancel()
