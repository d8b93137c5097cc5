"""Files: from the SSD where their blocks are, and otherwise from the server, keeping what comes."""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from functools import partial

from xxhash import xxh3_64_intdigest

from warmside.errors import Conflict, LimitReached, NotFound, Unavailable
from warmside.hosting.files_service import Piece
from warmside.v1 import files_pb2 as pb
from warmside.v1.entry_pb2 import TIER_DISK, TIER_ORIGIN
from warmside.wire.limits import BLOCK_BYTES
from warmside_sidecar.disk import blocks
from warmside_sidecar.disk.worker import Disk
from warmside_sidecar.link import Link

_BLOCK_SECONDS = 10.0


class Files:
    def __init__(self, uplink: Link, disk: Disk | None) -> None:
        self._link = uplink
        self._disk = disk

    async def stat(self, path: str) -> pb.FileInfo:
        session = await self._link.session()
        try:
            response: pb.StatResponse = await session.call(session.files.Stat, pb.StatRequest(path=path))
        except NotFound:
            if self._disk:
                await self._disk.run(partial(blocks.remove, path=path), None)
            raise
        return response.file

    def read(self, file: pb.FileInfo, start: int, end: int) -> AsyncGenerator[Piece, None]:
        if self._disk and not file.changing and file.size <= self._disk.largest_item:
            return self._through_disk(self._disk, file, start, end)
        return self._from_server(file, start, end)

    async def warm(self, file: pb.FileInfo) -> AsyncGenerator[int, None]:
        if self._disk is None:
            raise LimitReached("this sidecar has no SSD: it was started with --disk 0")
        if file.size > self._disk.largest_item:
            raise LimitReached(f"{file.path!r} has {file.size:,} bytes, but {self._disk.largest_item:,} fit the SSD")
        if file.changing:
            raise Conflict(f"{file.path!r} is still being written at the origin")
        yield (done := 0)
        async with aclosing(self._through_disk(self._disk, file, 0, file.size)) as pieces:
            async for data, _ in pieces:
                yield (done := done + len(data))
        if not await self._disk.run(partial(blocks.is_whole, file=file), False):
            raise LimitReached(f"{file.path!r} did not stay on the SSD: it is full, or it failed")

    async def _through_disk(self, disk: Disk, file: pb.FileInfo, start: int, end: int) -> AsyncGenerator[Piece, None]:
        await disk.run(partial(blocks.note_use, file=file), None)
        while start < end:
            number = start // BLOCK_BYTES
            stop = min(end, (number + 1) * BLOCK_BYTES)
            if data := await disk.run(partial(blocks.read, file=file, start=start, end=stop), None):
                yield data, TIER_DISK
                start = stop
                continue
            present = await disk.run(partial(blocks.next_present, file=file, number=number + 1), None)
            gap_end = min(-(-end // BLOCK_BYTES), present or file.size) * BLOCK_BYTES
            async with aclosing(self._from_server(file, number * BLOCK_BYTES, min(gap_end, file.size))) as fetched:
                async for block, source in fetched:
                    await disk.run(partial(blocks.write, file=file, number=number, data=block), None)
                    yield block[start % BLOCK_BYTES : end - number * BLOCK_BYTES], source
                    number += 1
                    start = number * BLOCK_BYTES

    async def _from_server(self, file: pb.FileInfo, start: int, end: int) -> AsyncGenerator[Piece, None]:
        session = await self._link.session()
        request = pb.ReadRequest(path=file.path, offset=start, length=end - start, pinned=file)
        async with aclosing(session.stream(session.files.Read(request), _BLOCK_SECONDS)) as pieces:
            async for piece in pieces:
                data = piece.data
                stop = min(end, (start // BLOCK_BYTES + 1) * BLOCK_BYTES)
                if (piece.offset, len(data), piece.checksum) != (start, stop - start, xxh3_64_intdigest(data)):
                    break
                yield data, TIER_ORIGIN
                start = stop
        if start < end:
            raise Unavailable(f"a block of {file.path!r} was damaged on its way from the server")
