"""FileService, as both server and sidecar offer it: checks and translation, over a backend."""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import Protocol

from xxhash import xxh3_64_intdigest

from warmside.errors import InvalidArgument
from warmside.hosting.rpc import streaming, unary
from warmside.v1 import files_pb2 as pb
from warmside.v1.entry_pb2 import Tier
from warmside.v1.files_pb2_grpc import FileServiceServicer
from warmside.wire.limits import check_path

Piece = tuple[bytes, Tier.ValueType]


class FileBackend(Protocol):
    async def stat(self, path: str) -> pb.FileInfo: ...

    def read(self, file: pb.FileInfo, start: int, end: int) -> AsyncGenerator[Piece, None]:
        """A range that lies within this version of the file, in pieces that cross no block's edge."""

    def warm(self, file: pb.FileInfo) -> AsyncGenerator[int, None]:
        """Copy a file to the SSD, reporting the bytes done."""


class FileService(FileServiceServicer):
    def __init__(self, backend: FileBackend) -> None:
        self._backend = backend

    @unary
    async def Stat(self, request: pb.StatRequest) -> pb.StatResponse:
        return pb.StatResponse(file=await self._backend.stat(check_path(request.path)))

    @streaming
    async def Read(self, request: pb.ReadRequest) -> AsyncGenerator[pb.ReadResponse, None]:
        path = check_path(request.path)
        file = request.pinned if request.HasField("pinned") else await self._backend.stat(path)
        if file.path != path:
            raise InvalidArgument(f"the pinned file is {file.path!r}, not {path!r}")
        offset = request.offset
        end = min(file.size, offset + request.length) if request.length else file.size
        if offset >= end:
            return
        async with aclosing(self._backend.read(file, offset, end)) as pieces:
            async for data, source in pieces:
                yield pb.ReadResponse(data=data, offset=offset, source=source, checksum=xxh3_64_intdigest(data))
                offset += len(data)

    @streaming
    async def Warm(self, request: pb.WarmRequest) -> AsyncGenerator[pb.WarmResponse, None]:
        file = await self._backend.stat(check_path(request.path))
        async with aclosing(self._backend.warm(file)) as progress:
            async for cached_bytes in progress:
                yield pb.WarmResponse(file=file, cached_bytes=cached_bytes)
