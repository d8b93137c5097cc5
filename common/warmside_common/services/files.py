"""FileService, for server and sidecar."""

import math
import time
from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import Protocol

from xxhash import xxh3_64_intdigest

from warmside.errors import InvalidArgument, Unavailable
from warmside.v1 import files_pb2 as pb
from warmside.v1.entry_pb2 import Tier
from warmside.wire import limits, paths, pieces
from warmside.wire.durations import seconds_in
from warmside.wire.limits import check_folder, check_key, check_path
from warmside_common.media.urls import Grant, UrlSigner
from warmside_common.rpc.remote import Remote
from warmside_common.services.validation import page_size

_URL_SECONDS = 900
_MAX_FILE_BYTES = 2**62

Piece = tuple[pieces.Buffer, Tier.ValueType]


class FileBackend(Protocol):
    async def stat(self, path: str, view: pb.View.ValueType) -> pb.FileStatus: ...

    async def list_files(self, request: pb.ListFilesRequest) -> pb.ListFilesResponse: ...

    def read(self, request: pb.ReadRequest, start: int, end: int) -> AsyncGenerator[Piece, None]:
        """Yield a range of the pinned file, in pieces that do not cross a block boundary."""

    async def signer(self) -> UrlSigner: ...

    def stream(self, request: pb.StreamRequest) -> AsyncGenerator[pb.StreamResponse, None]: ...

    def order(self, request: pb.OrderRequest) -> AsyncGenerator[pb.OrderResponse, None]: ...

    async def stats(self) -> pb.GetFileStatsResponse: ...


async def checked_pieces(remote: Remote, request: pb.ReadRequest, timeout: float) -> AsyncGenerator[memoryview, None]:
    """Read a range from another process, and verify the offset and checksum of each piece."""
    position = request.offset
    async with aclosing(remote.read_file(request, timeout)) as received:
        async for data, piece in received:
            if (piece.offset, piece.checksum) != (position, xxh3_64_intdigest(data)):
                break
            position += len(data)
            yield data
    if position != request.offset + request.length:
        raise Unavailable(f"a block of {request.path!r} was damaged on its way from {remote.name}")


class FileService:
    def __init__(self, backend: FileBackend) -> None:
        self._backend = backend

    async def Stat(self, request: pb.StatRequest) -> pb.StatResponse:
        return pb.StatResponse(status=await self._backend.stat(check_path(request.path), request.view))

    async def ListFiles(self, request: pb.ListFilesRequest) -> pb.ListFilesResponse:
        request.folder = check_folder(request.folder)
        request.page_size = page_size(request.page_size, limits.MAX_BATCH_KEYS)
        return await self._backend.list_files(request)

    async def Read(self, request: pb.ReadRequest) -> AsyncGenerator[bytes, None]:
        path, stale = check_path(request.path), False
        if not request.HasField("pinned"):
            status = await self._backend.stat(path, pb.VIEW_UNSPECIFIED)
            request.pinned.CopyFrom(status.file)
            stale = status.stale
        file, offset = request.pinned, request.offset
        if file.path != path or file.identity not in paths.identities(path) or file.size > _MAX_FILE_BYTES:
            raise InvalidArgument(f"the pinned file is not what Stat returned for {path!r}")
        end = min(file.size, offset + request.length) if request.length else file.size
        if offset >= end:
            return
        async with aclosing(self._backend.read(request, offset, end)) as parts:
            async for data, source in parts:
                checksum = xxh3_64_intdigest(data)
                yield pieces.pack(data, pb.ReadResponse(offset=offset, source=source, checksum=checksum, stale=stale))
                offset += len(data)

    async def SignUrl(self, request: pb.SignUrlRequest) -> pb.SignUrlResponse:
        seconds = seconds_in(request.lifetime) if request.HasField("lifetime") else _URL_SECONDS
        limits.check_ttl(seconds)
        signer = await self._backend.signer()
        status = await self._backend.stat(check_path(request.path), pb.VIEW_OPEN)
        return pb.SignUrlResponse(url=signer.sign(Grant(request.path, math.ceil(time.time() + seconds))), status=status)

    async def Stream(self, request: pb.StreamRequest) -> AsyncGenerator[pb.StreamResponse, None]:
        check_path(request.path)
        request.holder = check_key(request.holder or check_key(request.user, "user"), "holder")
        limits.check_range(seconds_in(request.wait), "a wait", limits.MAX_CLAIM_SECONDS)
        async with aclosing(self._backend.stream(request)) as responses:
            async for response in responses:
                yield response

    async def Order(self, request: pb.OrderRequest) -> AsyncGenerator[pb.OrderResponse, None]:
        request.path = (check_path if request.action == pb.ACTION_WARM else check_folder)(request.path)
        async with aclosing(self._backend.order(request)) as responses:
            async for response in responses:
                yield response

    async def GetFileStats(self, request: pb.GetFileStatsRequest) -> pb.GetFileStatsResponse:
        return await self._backend.stats()
