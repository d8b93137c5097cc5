"""Reads a file's copy on this host's SSD, without a call. Any problem here sends the reader back to the sidecar."""

import errno
import os
from io import FileIO

from warmside.v1.files_pb2 import FileInfo, GetLocalRangeResponse
from warmside.wire import grains
from warmside.wire.clock import now
from warmside.wire.grains import CHECKSUM_BYTES, GRAIN
from warmside.wire.limits import BLOCK_BYTES

_TRUSTED_SECONDS = 1.0
_RETRY_SECONDS = 60.0
_LASTING_ERRORS = (errno.EACCES, errno.EPERM, errno.EOPNOTSUPP)


class LocalAccess:
    """Whether a client should try the sidecar's disk folder. In a container, it may not be mounted."""

    def __init__(self) -> None:
        self._next_try = 0.0 if hasattr(os, "RWF_NOWAIT") else float("inf")

    def is_worth_trying(self) -> bool:
        return now() >= self._next_try

    def note_refusal(self) -> None:
        self._next_try = now() + _RETRY_SECONDS


class LocalCopy:
    def __init__(self, file: FileInfo, access: LocalAccess) -> None:
        self.access = access
        self._size = file.size
        self._seed = grains.seed_of(file)
        self._file: FileIO | None = None
        self._path, self._checksums = "", b""
        self._start = self._end = 0
        self._trusted_until = 0.0

    def covers(self, position: int) -> bool:
        return self._start <= position < self._end and now() < self._trusted_until

    def has_expired_at(self, position: int) -> bool:
        return self._start <= position < self._end and not self.covers(position)

    def set_range(self, position: int, located: GetLocalRangeResponse) -> None:
        """`located` is the sidecar's answer for a range that starts at `position`."""
        if self._file and self._file.name != located.local_path:
            self.close()
        self._path, self._checksums = located.local_path, located.checksums
        self._start, self._trusted_until = position // GRAIN * GRAIN, now() + _TRUSTED_SECONDS
        self._end = min(self._size, self._start + len(self._checksums) // CHECKSUM_BYTES * GRAIN)

    def read(self, start: int, end: int) -> memoryview | None:
        """Up to `end`, rounded up to a grain, and one block at most. None if damaged, or not in the page cache."""
        first = start // GRAIN * GRAIN
        last = min(self._end, first + BLOCK_BYTES, -(-end // GRAIN) * GRAIN)
        if last <= start:
            return None
        data = memoryview(bytearray(last - first))
        try:
            self._file = self._file or FileIO(self._path)
            # It must not wait, because a disk that hangs would hold the caller beyond any timeout.
            size = os.preadv(self._file.fileno(), [data], first, os.RWF_NOWAIT)
        except OSError as error:
            if error.errno in _LASTING_ERRORS or not os.path.isdir(os.path.dirname(self._path)):
                self.access.note_refusal()
            return None
        place = (first - self._start) // GRAIN * CHECKSUM_BYTES
        is_intact = size == len(data) and self._checksums.startswith(grains.checksums(self._seed, first, data), place)
        return data[start - first :] if is_intact else None

    def close(self) -> None:
        if self._file:
            self._file.close()
            self._file = None
