"""One file on the SSD. Every byte that is read from it is checked."""

import asyncio
import os
import weakref
from concurrent.futures import Executor
from contextlib import suppress
from pathlib import Path

from xxhash import xxh3_64_digest, xxh3_64_intdigest

from warmside.v1.files_pb2 import FileInfo
from warmside.wire.limits import BLOCK_BYTES
from warmside_common.timestamps import unsettled_seconds
from warmside_sidecar.disk.shelf import Shelved

GRAIN = 64 * 1024
"""Each so many bytes have a checksum, so that a small read need not check a whole block."""
_READ_SECONDS = 3.0


class CachedFile:
    def __init__(self, shelved: Shelved, path: Path, threads: Executor) -> None:
        self.item = shelved.item
        self.file = shelved.file
        self.pinned = shelved.pinned
        self.checksums = shelved.checksums
        self.path = path
        self.blocks = -(-self.file.size // BLOCK_BYTES)
        self.verifying = asyncio.Lock()
        self._threads = threads
        # Checksums are seeded with where the bytes belong, so that not even a damaged index can mix files up.
        self._seed = xxh3_64_intdigest(f"{self.file.identity}\0{self.file.version}".encode())
        self._descriptor = -1

    @property
    def is_whole(self) -> bool:
        return len(self.checksums) >= self.blocks

    def is_copy_of(self, file: FileInfo) -> bool:
        own = self.file
        return (own.version, own.size, own.generation) == (file.version, file.size, file.generation)

    def span(self, number: int) -> tuple[int, int]:
        return number * BLOCK_BYTES, min(self.file.size, (number + 1) * BLOCK_BYTES)

    async def read(self, start: int, end: int) -> memoryview | None:
        """A range within one block. None if that is not here, is damaged, or cannot be read."""
        first, last = start // GRAIN * GRAIN, min(self.file.size, -(-end // GRAIN) * GRAIN)
        buffer, expected, size = bytearray(last - first), self.checksums.get(start // BLOCK_BYTES, b""), 0
        with suppress(OSError):
            # What the kernel has in memory is read at once. A trip to a thread would cost more than the read.
            size = os.preadv(self._descriptor, [buffer], first, os.RWF_NOWAIT)
        if size < len(buffer):
            with suppress(OSError):
                async with asyncio.timeout(_READ_SECONDS):
                    size = await asyncio.get_running_loop().run_in_executor(
                        self._threads, self._wait_for, buffer, first
                    )
        view = memoryview(buffer)
        if size < len(buffer) or not expected.startswith(self.digest(first, view), first % BLOCK_BYTES // GRAIN * 8):
            return None
        return view[start - first : end - first]

    def digest(self, start: int, data: memoryview) -> bytes:
        seed = self._seed
        return b"".join(
            [xxh3_64_digest(data[at : at + GRAIN], seed ^ (start + at)) for at in range(0, len(data), GRAIN)]
        )

    def damaged_blocks(self, numbers: list[int]) -> list[int]:
        """Of those given, as a program that opened the path now would find them. For a thread."""
        try:
            with open(self.path, "rb", buffering=0) as content:
                if os.fstat(content.fileno()).st_size > self.file.size:
                    return numbers
                return [number for number in numbers if not self._is_sound(content.fileno(), number)]
        except OSError:
            return numbers

    def settled_state(self) -> object | None:
        """What any later write would change. None if the last one is too recent to tell from it. For a thread."""
        with suppress(OSError):
            status = self.path.stat()
            if unsettled_seconds(status.st_ctime_ns) < 0:
                return status.st_ino, status.st_size, status.st_ctime_ns
        return None

    def reopen(self) -> None:
        """The file may have been made anew. Readers that are under way keep their descriptor."""
        self._descriptor = -1

    def _is_sound(self, descriptor: int, number: int) -> bool:
        start, end = self.span(number)
        data = os.pread(descriptor, end - start, start)
        return len(data) == end - start and self.digest(start, memoryview(data)) == self.checksums.get(number)

    def _wait_for(self, buffer: bytearray, offset: int) -> int:
        if (descriptor := self._descriptor) < 0:
            self._descriptor = descriptor = os.open(self.path, os.O_RDONLY)
            weakref.finalize(self, os.close, descriptor)
        return os.preadv(descriptor, [buffer], offset)
