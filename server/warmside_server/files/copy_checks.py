"""Answers the hosts' questions about their copies."""

import asyncio

from xxhash import xxh3_64_intdigest

from warmside.errors import Conflict, InvalidArgument
from warmside.v1 import media_link_pb2 as pb
from warmside.v1.files_pb2 import FileInfo
from warmside.wire import paths
from warmside.wire.limits import BLOCK_BYTES, check_path
from warmside_server.files.versions import Versions
from warmside_server.origin.guarded import Origin

_MIN_COST_BYTES = 64 * 1024
"""Limits the calls for small files too."""


class CopyChecks:
    def __init__(self, origin: Origin, versions: Versions, bytes_per_second: int) -> None:
        self._origin = origin
        self._versions = versions
        self._bytes_per_second = bytes_per_second
        self._turn = asyncio.Lock()

    async def confirm(self, request: pb.ConfirmCopyRequest) -> pb.ConfirmCopyResponse:
        file = self._checked(request.file)
        await self._versions.confirm_no_writer(file)
        return pb.ConfirmCopyResponse(
            has_no_twin=request.look_for_twins and len(await self._origin.twins(file.path)) <= 1
        )

    async def check_block(self, request: pb.CheckBlockRequest) -> pb.Comparison.ValueType:
        file = self._checked(request.file)
        start, end = request.block * BLOCK_BYTES, min(file.size, (request.block + 1) * BLOCK_BYTES)
        if start >= end:
            raise InvalidArgument(f"{file.path!r} has no block {request.block}")
        if self._origin.versions_follow_content or not self._bytes_per_second:
            return pb.COMPARISON_NOT_OFFERED
        async with self._turn:
            await asyncio.sleep(max(end - start, _MIN_COST_BYTES) / self._bytes_per_second)
        try:
            await self._versions.check_current(file)
            data = await self._origin.read(file, start, end, counted=False)
        except Conflict:
            return pb.COMPARISON_UNSPECIFIED
        if xxh3_64_intdigest(data) == request.checksum:
            return pb.COMPARISON_SAME
        await self._versions.revise(file)
        return pb.COMPARISON_DIFFERENT

    def _checked(self, file: FileInfo) -> FileInfo:
        if paths.shared_identity(file.identity) != self._origin.identity(check_path(file.path)):
            raise InvalidArgument(f"the file is not what Stat returned for {file.path!r}")
        return file
