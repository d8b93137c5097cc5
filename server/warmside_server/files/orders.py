"""Passes an order to every host of the fleet, and merges their reports."""

import asyncio
from collections.abc import AsyncGenerator
from contextlib import aclosing

from warmside.errors import Error
from warmside.v1 import files_pb2 as pb
from warmside.wire.methods import files as rpc
from warmside_common.admission import Bound
from warmside_server.access.rights import caller
from warmside_server.coherence.membership import Membership
from warmside_server.coherence.peers import Peers
from warmside_server.coherence.subscribers import Subscribers

Reports = AsyncGenerator[pb.OrderResponse, None]


class Orders:
    def __init__(self, membership: Membership, subscribers: Subscribers, peers: Peers) -> None:
        self._membership = membership
        self._subscribers = subscribers
        self._peers = peers
        self._in_flight = Bound(256, "orders")

    async def carry_out(self, request: pb.OrderRequest) -> Reports:
        rights = caller.get()
        with self._in_flight:
            async with aclosing(self._merged(request)) as reports:
                async for report in reports:
                    yield pb.OrderResponse(holdings=[held for held in report.holdings if rights.may_list(held.path)])

    async def _merged(self, request: pb.OrderRequest) -> Reports:
        await self._membership.term()
        remotes = [] if request.forwarded else list(map(self._peers.remote, self._peers.ids))
        request.forwarded = True
        sources = [
            (sidecar.host, sidecar.order(request))
            for sidecar in self._subscribers.sidecars.values()
            if sidecar.is_linked and sidecar.rights.may_list(request.path)
        ]
        sources += [(f"the hosts of {remote.name}", remote.stream(rpc.ORDER, request)) for remote in remotes]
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
