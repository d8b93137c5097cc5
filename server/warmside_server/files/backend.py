"""The server's file backend, which reads from the origin."""

from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress
from dataclasses import dataclass

from xxhash import xxh3_64_intdigest

from warmside.errors import InvalidArgument, NotFound, Unavailable
from warmside.v1 import files_pb2 as pb
from warmside.v1.entry_pb2 import TIER_ORIGIN
from warmside.wire import paths
from warmside_common.files.urls import UrlSigner
from warmside_common.services.files import Piece, checked_pieces
from warmside_server.access.rights import caller
from warmside_server.access.url_keys import keys_for_caller
from warmside_server.coherence.peers import Peers
from warmside_server.files.blocks import Blocks
from warmside_server.files.catalogue import Catalogue
from warmside_server.files.listings import Listings
from warmside_server.files.orders import Orders
from warmside_server.files.versions import Versions
from warmside_server.origin.guarded import Origin
from warmside_server.slots import Slots
from warmside_server.stores.postgres.url_keys import UrlKeys

_PEER_SECONDS = 3.0


@dataclass(eq=False, repr=False)
class Files:
    _server_id: str
    _origin: Origin
    _catalogue: Catalogue
    _listings: Listings
    _versions: Versions
    _blocks: Blocks
    _peers: Peers
    _orders: Orders
    _slots: Slots
    _url_keys: UrlKeys
    _public_url: str | None

    async def list_files(self, request: pb.ListFilesRequest) -> pb.ListFilesResponse:
        return await self._listings.page(request)

    def order(self, request: pb.OrderRequest) -> AsyncGenerator[pb.OrderResponse, None]:
        return self._orders.carry_out(request)

    async def stat(self, request: pb.StatRequest) -> pb.FileStatus:
        await self._check_target(request.path, may_wait=not request.has_copy)
        return await self._catalogue.stat(request)

    open = stat

    async def local_range(self, file: pb.FileInfo, start: int, end: int) -> pb.GetLocalRangeResponse:
        return pb.GetLocalRangeResponse()

    async def read(self, request: pb.ReadRequest, start: int, end: int) -> AsyncGenerator[Piece, None]:
        file, shared = request.pinned, self._origin.identity(request.path)
        if paths.shared_identity(file.identity) != shared:
            file.identity = shared
        with suppress(NotFound):  # The read reports a file that has gone.
            await self._check_target(request.path)
        await self._versions.check_current(file)
        # All servers pick the same reader for a file, so that all hosts share its reads.
        reader = max([self._server_id, *self._peers.ids], key=lambda id: xxh3_64_intdigest(f"{id}{shared}".encode()))
        if reader != self._server_id and not request.forwarded:
            request.offset, request.length, request.forwarded = start, end - start, True
            with suppress(Unavailable):
                async with aclosing(checked_pieces(self._peers.remote(reader), request, _PEER_SECONDS)) as pieces:
                    async for data in pieces:
                        await self._versions.check_current(file)
                        start += len(data)
                        yield data, TIER_ORIGIN
        async with aclosing(
            self._blocks.read(file, start, end, request.read_ahead, background=request.background)
        ) as own:
            async for block in own:
                await self._versions.check_current(file)
                yield block, TIER_ORIGIN

    async def signer(self) -> UrlSigner:
        if self._public_url is None:
            raise InvalidArgument("this server has no --public-url, and serves no files itself: ask a sidecar")
        return UrlSigner(self._public_url, keys_for_caller(await self._url_keys.current()))

    def stream(self, request: pb.StreamRequest) -> AsyncGenerator[pb.StreamResponse, None]:
        raise InvalidArgument("only a sidecar can hold a stream; a server has plain slots")

    async def stats(self) -> pb.GetFileStatsResponse:
        stats = pb.GetFileStatsResponse(slots=await self._slots.counts(), origin=self._origin.health())
        if not caller.get().has_path(""):
            stats.origin.last_error = ""  # It may name a file.
        return stats

    async def _check_target(self, path: str, *, may_wait: bool = True) -> None:
        if not (rights := caller.get()).has_path(""):
            target = await self._catalogue.real_path_of(path, may_wait=may_wait)
            rights.need(rights.has_path(target), f"to read the target of the symbolic link in {path!r:.200}")
