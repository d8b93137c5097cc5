"""FileService, for server and sidecar."""

import math
import re
import time
import unicodedata
from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress
from typing import Protocol

from xxhash import xxh3_64_intdigest

from warmside.errors import Error, InvalidArgument, Unavailable
from warmside.v1 import files_pb2 as pb
from warmside.v1.entry_pb2 import TIER_DISK, Tier
from warmside.wire import limits, paths, pieces
from warmside.wire.durations import seconds_in
from warmside.wire.limits import check_folder, check_key, check_path
from warmside_common.files.urls import Grant, UrlSigner
from warmside_common.rpc.remote import Remote
from warmside_common.services.validation import page_size

_URL_SECONDS = 900
_FOLDER_URL_SECONDS = 6 * 3600
_UNSAFE_IN_A_NAME = re.compile(r"[\x00-\x1f\x7f/\\]")
_MAX_NAME_BYTES = 255
_MAX_FILE_BYTES = 2**62
_MAX_CONTENT_BYTES = 64 * 1024
_MAX_LOCAL_RANGE_BYTES = 16 * limits.MIB

Piece = tuple[pieces.Buffer, Tier.ValueType]


class FileBackend(Protocol):
    async def stat(self, request: pb.StatRequest) -> pb.FileStatus: ...

    async def open(self, request: pb.StatRequest) -> pb.FileStatus:
        """Like `stat`, for a caller that needs the file and not its exact views."""

    async def local_range(self, file: pb.FileInfo, start: int, end: int) -> pb.GetLocalRangeResponse: ...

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
        check_path(request.path)
        is_opening = request.with_content or (request.view == pb.VIEW_OPEN and not request.viewer)
        status = await (self._backend.open if is_opening else self._backend.stat)(request)
        response = pb.StatResponse(status=status)
        if request.with_content and status.tier == TIER_DISK and 0 < status.file.size <= _MAX_CONTENT_BYTES:
            with suppress(Error):  # The caller's first read gets the error.
                whole = self._backend.read(pb.ReadRequest(pinned=status.file), 0, status.file.size)
                response.content = content = b"".join([data async for data, _ in whole])
                response.checksum = xxh3_64_intdigest(content)
        return response

    async def ListFiles(self, request: pb.ListFilesRequest) -> pb.ListFilesResponse:
        request.folder = check_folder(request.folder)
        request.page_size = page_size(request.page_size, limits.MAX_BATCH_KEYS)
        return await self._backend.list_files(request)

    async def Read(self, request: pb.ReadRequest) -> AsyncGenerator[bytes, None]:
        path, stale = check_path(request.path), False
        if not request.HasField("pinned"):
            status = await self._backend.stat(pb.StatRequest(path=path))
            request.pinned.CopyFrom(status.file)
            stale = status.stale
        file, offset = _check_pinned(request.pinned, path), request.offset
        end = min(file.size, offset + request.length) if request.length else file.size
        if offset >= end:
            return
        async with aclosing(self._backend.read(request, offset, end)) as parts:
            async for data, source in parts:
                checksum = xxh3_64_intdigest(data)
                yield pieces.pack(data, pb.ReadResponse(offset=offset, source=source, checksum=checksum, stale=stale))
                offset += len(data)

    async def GetLocalRange(self, request: pb.GetLocalRangeRequest) -> pb.GetLocalRangeResponse:
        file, start = _check_pinned(request.pinned, check_path(request.pinned.path)), request.offset
        end = min(file.size, start + min(request.length, _MAX_LOCAL_RANGE_BYTES))
        return await self._backend.local_range(file, start, end) if start < end else pb.GetLocalRangeResponse()

    async def SignUrl(self, request: pb.SignUrlRequest) -> pb.SignUrlResponse:
        default_seconds = _FOLDER_URL_SECONDS if request.folder else _URL_SECONDS
        seconds = seconds_in(request.lifetime) if request.HasField("lifetime") else default_seconds
        limits.check_ttl(seconds)
        _check_scope(request)
        path, download_as, signer = check_path(request.path), _download_name(request), await self._backend.signer()
        view = pb.VIEW_UNSPECIFIED if request.skip_view else pb.VIEW_OPEN
        status = await self._backend.open(pb.StatRequest(path=path, view=view))
        expires, generation = math.ceil(time.time() + seconds), status.file.generation * request.folder
        grant = Grant(path, expires, download_as=download_as, folder=request.folder, generation=generation)
        return pb.SignUrlResponse(url=signer.sign(grant), status=status)

    def Stream(self, request: pb.StreamRequest) -> AsyncGenerator[pb.StreamResponse, None]:
        _check_scope(request)
        request.holder = check_key(request.holder or check_key(request.user, "user"), "holder")
        limits.check_range(seconds_in(request.wait), "a wait", limits.MAX_CLAIM_SECONDS)
        if request.HasField("resume"):
            _check_pinned(request.resume.status.file, request.path)
            if not all(0 < number <= limits.ANY_VERSION for number in (request.resume.hold, request.resume.slot.id)):
                raise InvalidArgument("only a grant can be resumed")
        return self._backend.stream(request)

    def Order(self, request: pb.OrderRequest) -> AsyncGenerator[pb.OrderResponse, None]:
        request.path = (check_path if request.action == pb.ACTION_WARM else check_folder)(request.path)
        return self._backend.order(request)

    async def GetFileStats(self, request: pb.GetFileStatsRequest) -> pb.GetFileStatsResponse:
        return await self._backend.stats()


def _check_pinned(file: pb.FileInfo, path: str) -> pb.FileInfo:
    if file.path != path or not paths.may_name(path, file.identity) or file.size > _MAX_FILE_BYTES:
        raise InvalidArgument(f"the pinned file is not what Stat returned for {path!r}")
    return file


def _check_scope(request: pb.SignUrlRequest | pb.StreamRequest) -> None:
    if "/" not in check_path(request.path) and request.folder:
        raise InvalidArgument(
            f"a link to the folder of {request.path!r:.200} would open the whole origin: "
            "move the playlist and its segments into a folder of their own"
        )


def _download_name(request: pb.SignUrlRequest) -> str:
    """Composed, because Windows shows decomposed Korean as single letters."""
    name = unicodedata.normalize("NFC", request.download_as)
    if name and request.folder:
        raise InvalidArgument("a link to a folder cannot ask for a download")
    if _UNSAFE_IN_A_NAME.search(name) or len(name.encode()) > _MAX_NAME_BYTES:
        raise InvalidArgument(
            f"a download's name has at most {_MAX_NAME_BYTES} bytes, and no slash or control character: {name!r:.80}"
        )
    return name
