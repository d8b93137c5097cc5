"""One file on the SSD. Every byte that is read from it is checked."""

import asyncio
import math
import os
import weakref
from concurrent.futures import Executor
from contextlib import suppress
from pathlib import Path

from warmside.v1.files_pb2 import FileInfo
from warmside.wire import grains
from warmside.wire.grains import CHECKSUM_BYTES, GRAIN
from warmside.wire.limits import BLOCK_BYTES
from warmside_common.files.timestamps import unsettled_seconds
from warmside_sidecar.disk.file_index import IndexedFile

_READ_SECONDS = 3.0


class CachedFile:
    def __init__(self, indexed: IndexedFile, path: Path, threads: Executor) -> None:
        self.item = indexed.item
        self.file = indexed.file
        self.pinned = indexed.pinned
        self.checksums = indexed.checksums
        self.path = path
        self.blocks = -(-self.file.size // BLOCK_BYTES)
        self.verifying = asyncio.Lock()
        self.last_served = -math.inf
        self.is_withdrawn = False
        """It was deleted or evicted on purpose, so even its present readers must stop."""
        self._threads = threads
        self._seed = grains.seed_of(self.file)
        self._descriptor = -1

    @property
    def is_whole(self) -> bool:
        return len(self.checksums) >= self.blocks

    def serves(self, block: int) -> bool:
        return block in self.checksums and not self.is_withdrawn

    def is_copy_of(self, file: FileInfo) -> bool:
        own = self.file
        return (own.version, own.size, own.generation) == (file.version, file.size, file.generation)

    def span(self, number: int) -> tuple[int, int]:
        return number * BLOCK_BYTES, min(self.file.size, (number + 1) * BLOCK_BYTES)

    async def read(self, start: int, end: int) -> memoryview | None:
        """Read a range within one block. Returns None if it is missing, damaged or unreadable."""
        first, last = start // GRAIN * GRAIN, min(self.file.size, -(-end // GRAIN) * GRAIN)
        buffer, expected = bytearray(last - first), self.checksums.get(start // BLOCK_BYTES, b"")
        try:
            # Reads from the page cache directly, because a trip to a thread would cost more than the read.
            size = os.preadv(self._descriptor, [buffer], first, os.RWF_NOWAIT)
        except OSError:
            size = 0
        if size < len(buffer):
            with suppress(OSError):
                async with asyncio.timeout(_READ_SECONDS):
                    size = await asyncio.get_running_loop().run_in_executor(
                        self._threads, self._wait_for, buffer, first
                    )
        view = memoryview(buffer)
        place = first % BLOCK_BYTES // GRAIN * CHECKSUM_BYTES
        if size < len(buffer) or not expected.startswith(self.digest(first, view), place):
            return None
        return view[start - first : end - first]

    def digest(self, start: int, data: memoryview) -> bytes:
        return grains.checksums(self._seed, start, data)

    def damaged_blocks(self, numbers: list[int]) -> list[int]:
        """Reopen the file by its path, and return the given blocks that are damaged.

        It blocks, so run it on a thread.
        """
        try:
            with open(self.path, "rb", buffering=0) as content:
                if os.fstat(content.fileno()).st_size > self.file.size:
                    return numbers
                return [number for number in numbers if not self._is_intact(content.fileno(), number)]
        except OSError:
            return numbers

    def settled_state(self) -> object | None:
        """A value that any later write changes, or None if the last write is too recent. Run it on a thread."""
        with suppress(OSError):
            status = self.path.stat()
            if unsettled_seconds(status.st_ctime_ns) < 0:
                return status.st_ino, status.st_size, status.st_ctime_ns
        return None

    def reopen(self) -> None:
        """Open the file again at the next read, because it may have been recreated.

        Current readers keep their descriptor.
        """
        self._descriptor = -1

    def _is_intact(self, descriptor: int, number: int) -> bool:
        start, end = self.span(number)
        data = os.pread(descriptor, end - start, start)
        return len(data) == end - start and self.digest(start, memoryview(data)) == self.checksums.get(number)

    def _wait_for(self, buffer: bytearray, offset: int) -> int:
        if (descriptor := self._descriptor) < 0:
            self._descriptor = descriptor = os.open(self.path, os.O_RDONLY)
            weakref.finalize(self, os.close, descriptor)
        return os.preadv(descriptor, [buffer], offset)
