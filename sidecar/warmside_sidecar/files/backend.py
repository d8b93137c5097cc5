"""The sidecar's file backend, which reads from its SSD or its server."""

import asyncio
from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress
from dataclasses import dataclass

from warmside.errors import Unavailable
from warmside.v1 import files_pb2 as pb
from warmside.v1.entry_pb2 import TIER_DISK, TIER_ORIGIN
from warmside.wire.methods import files as files_rpc
from warmside_common.files.urls import UrlSigner
from warmside_common.services.files import Piece
from warmside_sidecar.disk.files import DiskFiles
from warmside_sidecar.files.catalogue import Catalogue
from warmside_sidecar.files.catch_up import CatchUp
from warmside_sidecar.files.orders import Orders
from warmside_sidecar.files.reader import Reader
from warmside_sidecar.files.streams import Streams
from warmside_sidecar.link.uplink import Link

_FLEET_STATS_SECONDS = 1.5


@dataclass(eq=False, repr=False)
class Files:
    _link: Link
    _catalogue: Catalogue
    _reader: Reader
    _catch_up: CatchUp
    _streams: Streams
    _orders: Orders
    _on_disk: DiskFiles | None

    async def stat(self, request: pb.StatRequest) -> pb.FileStatus:
        return await self._catalogue.stat(request)

    async def open(self, request: pb.StatRequest) -> pb.FileStatus:
        return await self._catalogue.open(request)

    async def local_range(self, file: pb.FileInfo, start: int, end: int) -> pb.GetLocalRangeResponse:
        return await self._reader.local_range(file, start, end)

    async def list_files(self, request: pb.ListFilesRequest) -> pb.ListFilesResponse:
        return await self._link.call(files_rpc.LIST_FILES, request)

    def read(self, request: pb.ReadRequest, start: int, end: int) -> AsyncGenerator[Piece, None]:
        return self._reader.read(request.pinned, start, end, min(request.read_ahead, request.pinned.size))

    async def signer(self) -> UrlSigner:
        return await self._catch_up.signer()

    def stream(self, request: pb.StreamRequest) -> AsyncGenerator[pb.StreamResponse, None]:
        return self._streams.serve(request)

    async def order(self, request: pb.OrderRequest) -> AsyncGenerator[pb.OrderResponse, None]:
        if request.all_hosts:
            responses = (await self._link.session()).stream(files_rpc.ORDER, request)
        else:
            responses = self._orders.carry_out(request)
        async with aclosing(responses):
            async for response in responses:
                yield response

    async def stats(self) -> pb.GetFileStatsResponse:
        stats = pb.GetFileStatsResponse()
        with suppress(Unavailable, TimeoutError):
            async with asyncio.timeout(_FLEET_STATS_SECONDS):
                stats = await self._link.call(files_rpc.GET_FILE_STATS, pb.GetFileStatsRequest())
        stats.hits, stats.misses = self._catalogue.hits, self._catalogue.misses
        served = self._reader.bytes_served
        stats.bytes_from_disk, stats.bytes_from_origin = served[TIER_DISK], served[TIER_ORIGIN]
        if self._on_disk:
            stats.files_on_disk, stats.disk_used_bytes = await self._on_disk.sizes()
            stats.disk_max_bytes = self._on_disk.disk.budget
        return stats
