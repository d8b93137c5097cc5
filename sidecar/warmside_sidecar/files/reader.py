"""Reads a range of a file: cached blocks from the SSD, and the others from the server."""

from collections import Counter
from collections.abc import AsyncGenerator
from contextlib import aclosing
from functools import partial
from itertools import takewhile

from cachetools import TTLCache

from warmside.v1.entry_pb2 import TIER_DISK, TIER_ORIGIN, Tier
from warmside.v1.files_pb2 import FileInfo, GetLocalRangeResponse
from warmside.wire.clock import now
from warmside.wire.grains import CHECKSUM_BYTES, GRAIN
from warmside.wire.limits import BLOCK_BYTES
from warmside_common.services.files import Piece
from warmside_sidecar.disk.files import DiskFiles
from warmside_sidecar.disk.index import DiskIndex
from warmside_sidecar.files.copier import Copier
from warmside_sidecar.files.scrubber import Scrubber
from warmside_sidecar.files.throttle import ReadThrottle
from warmside_sidecar.files.upstream import Upstream

_FEW_READERS = 8
_SMALL_PIECE_BYTES = BLOCK_BYTES // 4
_SHARED_SECONDS = 10
_MAX_SHARED = 1000


class Reader:
    def __init__(self, files: DiskFiles | None, upstream: Upstream, copier: Copier, scrubber: Scrubber | None) -> None:
        self._scrubber = scrubber
        self._files = files
        self._upstream = upstream
        self._copier = copier
        self._readers = 0
        self._shared: TTLCache[int, bool] = TTLCache(_MAX_SHARED, _SHARED_SECONDS, now)
        self._throttle = ReadThrottle()
        self.bytes_served: Counter[Tier.ValueType] = Counter()

    async def read_start(self, file: FileInfo, size: int) -> bytes:
        return b"".join([data async for data, _ in self.read(file, 0, min(size, file.size))])

    async def read(self, file: FileInfo, start: int, end: int, ahead: int = 0) -> AsyncGenerator[Piece, None]:
        """`ahead` is how many bytes the caller is likely to read next. With many readers, pieces are smaller."""
        files, first = self._files, start
        self._readers += 1
        try:
            cached = files and await files.readable_copy_of(file)
            if files and cached and self._scrubber:
                files.use(file.identity)
                self._scrubber.note_use(file.identity)
            while start < end:
                number = start // BLOCK_BYTES
                piece = BLOCK_BYTES if self._readers <= _FEW_READERS else _SMALL_PIECE_BYTES
                if files and not (cached and cached.serves(number)):
                    cached = await files.readable_copy_of(file)  # A copy may have started, or made progress.
                if files and cached and cached.serves(number):
                    cached.last_served = now()
                    await self._throttle.spend(min(piece, end - start))
                    if data := await files.read(cached, start, min(end, (start // piece + 1) * piece), number):
                        start += len(data)
                        self.bytes_served[TIER_DISK] += len(data)
                        yield data, TIER_DISK
                    elif await files.copy_of(file) is cached:
                        self._copier.start(cached.file)
                    continue
                later = range(number + 1, min(number + 17, -(-end // BLOCK_BYTES)))
                gap_end = next((block * BLOCK_BYTES for block in later if cached and cached.serves(block)), end)
                async with aclosing(
                    self._upstream.for_viewer(file, start, gap_end, ahead, ahead + start - first)
                ) as pieces:
                    async for fetched in pieces:
                        start += len(fetched)
                        self.bytes_served[TIER_ORIGIN] += len(fetched)
                        yield fetched, TIER_ORIGIN
        finally:
            self._readers -= 1

    async def local_range(self, file: FileInfo, start: int, end: int) -> GetLocalRangeResponse:
        """Tell an app where a range is on the SSD, and its checksums, so that the app can read it itself."""
        if not (self._files and self._scrubber and (cached := await self._files.readable_copy_of(file))):
            return GetLocalRangeResponse()
        if cached.item not in self._shared:
            if not await self._files.disk.run(partial(_share, item=cached.item), False):
                return GetLocalRangeResponse()
            self._shared[cached.item] = True
        blocks = takewhile(cached.serves, range(start // BLOCK_BYTES, -(-end // BLOCK_BYTES)))
        of_blocks = b"".join([cached.checksums[block] for block in blocks])
        first, count = start % BLOCK_BYTES // GRAIN, -(-end // GRAIN) - start // GRAIN
        if not (checksums := of_blocks[first * CHECKSUM_BYTES :][: count * CHECKSUM_BYTES]):
            return GetLocalRangeResponse()
        cached.last_served = now()
        self._files.use(file.identity)
        self._scrubber.note_use(file.identity)
        located_end = (start // GRAIN + len(checksums) // CHECKSUM_BYTES) * GRAIN
        self.bytes_served[TIER_DISK] += min(end, located_end) - start
        return GetLocalRangeResponse(local_path=str(cached.path), checksums=checksums)


def _share(index: DiskIndex, item: int) -> bool:
    """It also brings the file's inode into memory, so that the app's `open` does not wait for the disk."""
    index.share_file(item)
    return index.file_of(item).exists()
