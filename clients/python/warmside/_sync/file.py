# Generated from _async/file.py by `make generate`. Do not edit.
"""An open file."""

import os
from collections import Counter

from xxhash import xxh3_64_intdigest

from warmside import _blocking_io as io
from warmside._sync.connection import Connection
from warmside._sync.retries import RETRY_DELAYS, Backoff, retry
from warmside._local.local_copy import LocalAccess, LocalCopy
from warmside.errors import InvalidArgument, PathUnavailable, Unavailable
from warmside.media_results import FileInfo
from warmside.results import TIER_NAMES
from warmside.v1 import files_pb2 as pb
from warmside.v1.entry_pb2 import TIER_DISK
from warmside.wire import pieces
from warmside.wire.clock import now
from warmside.wire.limits import MIB
from warmside.wire.methods import files as rpc

_MIN_READ_BYTES = 64 * 1024
_MAX_CALL_BYTES = 64 * MIB
_MAX_MISSES_IN_A_ROW = 4
_DISK = TIER_NAMES[TIER_DISK]


class File(io.FileBase):
    """One version of a file, like the result of `open(path, "rb")`.

    Attributes:
        info: The file's `FileInfo` when it was opened.
        name: Its path.
        size: Its size in bytes.
        stale: The origin was unreachable, so this is the copy on the SSD.
        sources: The bytes fetched so far, by tier: `disk` or `origin`.
    """

    mode = "rb"

    def __init__(
        self,
        connection: Connection,
        status: pb.FileStatus,
        content: bytes = b"",
        access: LocalAccess | None = None,
    ) -> None:
        pinned = status.file
        self.info = FileInfo.from_proto(status)
        self.stale = status.stale
        self.name = pinned.path
        self.size = pinned.size
        self.sources: Counter[str] = Counter()
        self._connection = connection
        self._pinned = pinned
        self._position = 0
        self._buffer = memoryview(b"")
        self._buffer_start = self._run_start = self._stream_end = 0
        self._stream: io.Stream[pb.ReadRequest, tuple[memoryview, pb.ReadResponse]] | None = None
        self._copy: LocalCopy | None = None
        self._misses_in_a_row = 0
        if content:
            self._buffer, self.sources[_DISK] = memoryview(content), len(content)
        elif status.tier == TIER_DISK and access and access.is_worth_trying():
            self._copy = LocalCopy(pinned, access)

    def readable(self) -> bool:
        """Return True."""
        return True

    def seekable(self) -> bool:
        """Return True."""
        return True

    def tell(self) -> int:
        """Return the position."""
        return self._position

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        """Move to a position, without contacting the sidecar.

        Args:
            offset: Bytes from the place that `whence` names.
            whence: `os.SEEK_SET`, `os.SEEK_CUR` or `os.SEEK_END`.

        Returns:
            The new position.

        Raises:
            OSError: The position is before the start.
        """
        base = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self.size}.get(whence)
        if base is None:
            raise InvalidArgument(f"whence is SEEK_SET, SEEK_CUR or SEEK_END, not {whence}")
        if base + offset < 0:
            raise OSError(22, "cannot seek before the start of the file")
        self._position = base + offset
        return self._position

    def read(self, size: int | None = -1) -> bytes:
        """Read from the position.

        Args:
            size: The number of bytes. The default is all the rest.

        Returns:
            The bytes. There are fewer than `size` only at the end of the file.

        Raises:
            Conflict: The file has changed at the origin. Two versions are never mixed.
            Damaged: An object no longer has its digest.
            Unavailable: The origin or the cache could not be reached in time.
        """
        start = position = self._position
        end = self.size if size is None or size < 0 else min(self.size, start + size)
        parts = [self._piece(position, end)]
        while (position := position + len(parts[-1])) < end:
            parts.append(self._piece(position, end))
        self._position = position
        return b"".join(parts)

    def read1(self, size: int = -1) -> bytes:
        """Like `read`, for `io.TextIOWrapper` and similar readers.

        Args:
            size: The number of bytes. The default is 64 KiB.

        Returns:
            The bytes.

        Raises:
            Error: As for `read`.
        """
        return self.read(_MIN_READ_BYTES if size < 0 else size)

    def peek(self, size: int = 0) -> bytes:
        """Like `read`, but the position does not move.

        Args:
            size: A hint for the number of bytes.

        Returns:
            Some bytes, or none at the end of the file.

        Raises:
            Error: As for `read`.
        """
        return bytes(self._piece(self._position, min(self.size, self._position + max(size, 512))))

    def close(self) -> None:
        """Close the file."""
        self._hang_up()
        if self._copy:
            self._copy.close()
        super().close()

    def _piece(self, start: int, end: int) -> memoryview:
        """The first part of a range, as far as one message has it."""
        if self.closed:
            raise ValueError("the file is closed")
        if start >= end:
            return self._buffer[:0]
        buffer_end = self._buffer_start + len(self._buffer)
        if not self._buffer_start <= start < buffer_end:
            if start != buffer_end:
                self._hang_up()
                self._run_start = start
            data = self._read_copy(self._copy, start, end) if self._copy and self._stream is None else None
            self._buffer, self._buffer_start = data or self._fetch(start, end), start
        return self._buffer[start - self._buffer_start : end - self._buffer_start]

    def _read_copy(self, copy: LocalCopy, start: int, end: int) -> memoryview | None:
        """What fails here is left to the sidecar, which can wait for the disk, and repair the copy."""
        if copy.has_expired_at(start):  # The window was too large for this reader, and all of it counts as served.
            self._run_start = start
        if not copy.covers(start):
            request = pb.GetLocalRangeRequest(pinned=self._pinned, offset=start, length=self._window(start, end))
            located = self._connection.read(rpc.GET_LOCAL_RANGE, request, self._connection.origin_timeout)
            copy.set_range(start, located)
        if data := copy.covers(start) and copy.read(start, end):
            self.sources[_DISK] += len(data)
            self._misses_in_a_row = 0
            return data
        self._misses_in_a_row += 1
        if copy.covers(start) and copy.access.is_worth_trying() and self._misses_in_a_row < _MAX_MISSES_IN_A_ROW:
            self._run_start = start  # The kernel may have dropped only a few pages, so ask for no more than this read.
        else:
            copy.close()
            self._copy = None
        return None

    def _window(self, start: int, end: int) -> int:
        """The bytes to ask for. It grows while reads are sequential, and starts over after a seek."""
        return min(self.size - start, max(end - start, 2 * (start - self._run_start), _MIN_READ_BYTES), _MAX_CALL_BYTES)

    def _fetch(self, start: int, end: int) -> memoryview:
        deadline = now() + self._connection.origin_timeout

        def attempt() -> memoryview:
            try:
                return self._next_message(start, end, deadline)
            except BaseException:
                self._hang_up()
                raise

        # An open stream may only have passed its deadline while the reader paused, so it is opened again at once.
        backoff = Backoff(deadline, delays=None if self._stream is None else (0, *RETRY_DELAYS))
        return retry(attempt, backoff, final=(PathUnavailable,))

    def _next_message(self, start: int, end: int, deadline: float) -> memoryview:
        if self._stream is None:
            self._stream_end = start + self._window(start, end)
            request = pb.ReadRequest(path=self.name, offset=start, length=self._stream_end - start, pinned=self._pinned)
            request.read_ahead = max(0, start - self._run_start)
            self._stream = self._connection.open(pieces.READ, request, deadline, deadline)
        data, piece = self._connection.receive(self._stream) or (memoryview(b""), pb.ReadResponse())
        if not data or (piece.offset, piece.checksum) != (start, xxh3_64_intdigest(data)):
            raise Unavailable(f"a piece of {self.name!r} was lost or damaged on the way")
        if start + len(data) >= self._stream_end:
            self._hang_up()
        self.sources[TIER_NAMES[piece.source]] += len(data)
        return data

    def _hang_up(self) -> None:
        if self._stream is not None:
            self._stream.cancel()
            self._stream = None
