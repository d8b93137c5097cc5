"""Files straight from the origin, block by block."""

from collections.abc import AsyncGenerator

from warmside.errors import InvalidArgument, LimitReached
from warmside.hosting.files_service import Piece
from warmside.v1.entry_pb2 import TIER_ORIGIN
from warmside.v1.files_pb2 import FileInfo
from warmside.wire.limits import BLOCK_BYTES
from warmside_server.origin import Origin


class Files:
    def __init__(self, origin: Origin | None) -> None:
        self._configured = origin

    async def stat(self, path: str) -> FileInfo:
        return await self._origin.stat(path)

    async def read(self, file: FileInfo, start: int, end: int) -> AsyncGenerator[Piece, None]:
        while start < end:
            stop = min(end, (start // BLOCK_BYTES + 1) * BLOCK_BYTES)
            yield await self._origin.read(file, start, stop), TIER_ORIGIN
            start = stop

    def warm(self, file: FileInfo) -> AsyncGenerator[int, None]:
        raise LimitReached("a server has no SSD: warm a file through a sidecar")

    @property
    def _origin(self) -> Origin:
        if self._configured is None:
            raise InvalidArgument("there are no files: the server was started without --origin")
        return self._configured
