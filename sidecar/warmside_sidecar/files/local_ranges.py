"""Tells apps where a range is on this host's SSD, and its checksums, so that they can read it themselves."""

from functools import partial
from itertools import takewhile

from cachetools import TTLCache

from warmside.v1.entry_pb2 import TIER_DISK
from warmside.v1.files_pb2 import FileInfo, GetLocalRangeResponse
from warmside.wire.clock import now
from warmside.wire.grains import CHECKSUM_BYTES, GRAIN
from warmside.wire.limits import BLOCK_BYTES
from warmside_sidecar.disk.files import DiskFiles
from warmside_sidecar.disk.index import DiskIndex
from warmside_sidecar.files.reader import Reader
from warmside_sidecar.files.scrubber import Scrubber

_SHARED_SECONDS = 10
_MAX_SHARED = 1000


class LocalRanges:
    def __init__(self, files: DiskFiles, reader: Reader, scrubber: Scrubber) -> None:
        self._files = files
        self._reader = reader
        self._scrubber = scrubber
        self._shared: TTLCache[int, bool] = TTLCache(_MAX_SHARED, _SHARED_SECONDS, now)

    async def local_range(self, file: FileInfo, start: int, end: int) -> GetLocalRangeResponse:
        if not (cached := await self._files.readable_copy_of(file)):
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
        self._reader.bytes_served[TIER_DISK] += min(end, located_end) - start
        return GetLocalRangeResponse(local_path=str(cached.path), checksums=checksums)


def _share(index: DiskIndex, item: int) -> bool:
    """It also brings the file's inode into memory, so that the app's `open` does not wait for the disk."""
    index.share_file(item)
    return index.file_of(item).exists()
