"""Files from the origin, through this host's SSD."""

import os
from collections import Counter
from collections.abc import Callable
from pathlib import PurePath
from typing import Any

import grpc
from xxhash import xxh3_64_intdigest

from warmside import _asyncio_io as io
from warmside._async.connection import AsyncConnection, pauses
from warmside.errors import InvalidArgument, Unavailable
from warmside.results import TIER_NAMES, FileInfo
from warmside.v1 import files_pb2 as pb
from warmside.wire.clock import now
from warmside.wire.limits import MIB, check_path

_LEAST_READ_AHEAD = 64 * 1024
_MOST_IN_ONE_CALL = 8 * MIB


async def consume(
    connection: AsyncConnection, start: Callable[[float], Any], take: Callable[[Any], object], timeout: float
) -> None:
    """Hand a stream's messages to `take`. After an outage, `start` is asked for another stream."""
    deadline = now() + timeout
    waits = pauses(deadline)
    while True:
        stream = start(deadline - now())
        try:
            while message := await io.read(stream):
                take(message)
            return
        except grpc.RpcError as error:
            failure = connection.translate(error)
        except Unavailable as error:
            failure = error
        finally:
            stream.cancel()
        pause = next(waits, None)
        if pause is None or not isinstance(failure, Unavailable):
            raise failure
        await io.sleep(pause)


class AsyncFile(io.FileBase):
    """One version of a file. If the origin's copy changes, a read raises `Conflict` rather than mix two."""

    mode = "rb"

    def __init__(self, connection: AsyncConnection, pinned: pb.FileInfo) -> None:
        self.info = FileInfo.from_proto(pinned)
        self.name = pinned.path
        self.size = pinned.size
        self.sources: Counter[str] = Counter()
        """The bytes fetched so far, by tier: "disk" or "origin"."""
        self._connection = connection
        self._pinned = pinned
        self._position = 0
        self._buffer = b""
        self._buffer_start = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    async def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        base = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self.size}.get(whence)
        if base is None:
            raise InvalidArgument(f"whence is SEEK_SET, SEEK_CUR or SEEK_END, not {whence}")
        if base + offset < 0:
            raise OSError(22, "cannot seek before the start of the file")
        self._position = base + offset
        return self._position

    async def read(self, size: int | None = -1) -> bytes:
        """`size` bytes, or all the rest. Fewer come only at the end of the file."""
        start = position = self._position
        end = self.size if size is None or size < 0 else min(self.size, start + size)
        pieces = [await self._piece(position, end)]
        while (position := position + len(pieces[-1])) < end:
            pieces.append(await self._piece(position, end))
        self._position = position
        return b"".join(pieces)

    async def read1(self, size: int = -1) -> bytes:
        return await self.read(_LEAST_READ_AHEAD if size < 0 else size)

    async def peek(self, size: int = 0) -> bytes:
        return await self._piece(self._position, min(self.size, self._position + max(size, 512)))

    async def _piece(self, start: int, end: int) -> bytes:
        """As much of a range as one fetch gives."""
        if self.closed:
            raise ValueError("the file is closed")
        if start >= end:
            return b""
        buffer_end = self._buffer_start + len(self._buffer)
        if not self._buffer_start <= start < buffer_end:
            # Read-ahead doubles while the reader goes straight on, and starts over after a seek.
            ahead = max(_LEAST_READ_AHEAD, 2 * len(self._buffer) if start == buffer_end else 0)
            length = min(max(end - start, ahead), _MOST_IN_ONE_CALL, self.size - start)
            self._buffer, self._buffer_start = await self._fetch(start, start + length), start
        return self._buffer[start - self._buffer_start : end - self._buffer_start]

    async def _fetch(self, position: int, end: int) -> bytes:
        pieces: list[bytes] = []

        def start(timeout: float) -> Any:
            # A length of 0 would mean all the rest, so a stream that broke at its very end asks beyond it.
            offset = position if position < end else self.size
            request = pb.ReadRequest(path=self.name, offset=offset, length=end - position, pinned=self._pinned)
            return self._connection.stubs.files.Read(request, timeout=timeout)

        def take(piece: pb.ReadResponse) -> None:
            nonlocal position
            data = piece.data
            if piece.offset != position or xxh3_64_intdigest(data) != piece.checksum:
                raise Unavailable(f"a piece of {self.name!r} was damaged on the way")
            pieces.append(data)
            position += len(data)
            self.sources[TIER_NAMES[piece.source]] += len(data)

        await consume(self._connection, start, take, self._connection.timeout)
        if position != end:
            raise Unavailable(f"the stream of {self.name!r} ended early")
        return b"".join(pieces)


class AsyncFiles:
    def __init__(self, connection: AsyncConnection) -> None:
        self._connection = connection

    async def stat(self, path: str | PurePath) -> FileInfo:
        return FileInfo.from_proto(await self._stat(path))

    @io.opener
    async def open(self, path: str | PurePath) -> AsyncFile:
        """A seekable binary file. What is read from the origin stays on this host's SSD."""
        return AsyncFile(self._connection, await self._stat(path))

    async def warm(
        self, path: str | PurePath, *, progress: Callable[[int, int], object] | None = None, timeout: float = 3600
    ) -> FileInfo:
        """Return once the whole file is on this host's SSD. `progress` gets the bytes done and the size."""
        request = pb.WarmRequest(path=check_path(path))
        latest = pb.WarmResponse()

        def start(timeout: float) -> Any:
            return self._connection.stubs.files.Warm(request, timeout=timeout)

        def take(report: pb.WarmResponse) -> None:
            latest.CopyFrom(report)
            if progress:
                progress(report.cached_bytes, report.file.size)

        await consume(self._connection, start, take, timeout)
        return FileInfo.from_proto(latest.file)

    async def _stat(self, path: str | PurePath) -> pb.FileInfo:
        request = pb.StatRequest(path=check_path(path))
        response: pb.StatResponse = await self._connection.read("files.Stat", request)
        return response.file
