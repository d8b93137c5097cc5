"""A folder as the origin: a local disk, or a mounted share."""

import asyncio
import errno
import os
import stat
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from xxhash import xxh3_128_hexdigest

from warmside.errors import Conflict, Error, InvalidArgument, NotFound, PermissionDenied, Unavailable
from warmside.v1.files_pb2 import FileInfo

T = TypeVar("T")

_THREADS = 8
_TIMEOUT_SECONDS = 8.0
_FINE_GRAIN_SECONDS = 0.05
_COARSE_GRAIN_SECONDS = 2.0
_MISSING = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.ENAMETOOLONG)


def _version(status: os.stat_result) -> str:
    facts = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
    return xxh3_128_hexdigest(repr(facts).encode())


def _unsettled_seconds(status: os.stat_result) -> float:
    """For how much longer another write could leave the timestamps as they are."""
    grain = _FINE_GRAIN_SECONDS if status.st_ctime_ns % 10**9 else _COARSE_GRAIN_SECONDS
    return min(grain, grain - (time.time() - status.st_ctime))


class FolderOrigin:
    def __init__(self, folder: str) -> None:
        self._root = Path(folder).expanduser().resolve()
        if not self._root.is_dir():
            raise InvalidArgument(f"the origin {folder} is not a folder")
        self._device = self._root.stat().st_dev
        self._threads = ThreadPoolExecutor(_THREADS, "origin")

    async def aclose(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)

    async def stat(self, path: str) -> FileInfo:
        status = first = await self._run(self._stat, path)
        if (wait := _unsettled_seconds(first)) > 0:
            await asyncio.sleep(wait)
            status = await self._run(self._stat, path)
        version = _version(status)
        file = FileInfo(path=path, size=status.st_size, version=version, changing=version != _version(first))
        file.modify_time.FromNanoseconds(status.st_mtime_ns)
        return file

    async def read(self, file: FileInfo, start: int, end: int) -> bytes:
        try:
            return await self._run(self._read, file.path, file.version, start, end)
        except NotFound:
            raise Conflict(f"{file.path!r} was removed from the origin while it was being read") from None

    def _stat(self, path: str) -> os.stat_result:
        with self._open(path) as descriptor:
            return os.fstat(descriptor)

    def _read(self, path: str, version: str, start: int, end: int) -> bytes:
        with self._open(path) as descriptor:
            # A write sets the timestamps first, and may then copy for long. Seeking data waits for its lock.
            with suppress(OSError):
                os.lseek(descriptor, start, os.SEEK_DATA)
            data = os.pread(descriptor, end - start, start)
            while len(data) < end - start and (
                more := os.pread(descriptor, end - start - len(data), start + len(data))
            ):
                data += more
            # Afterwards, so that a write during the read is noticed as well as one before it.
            if _version(os.fstat(descriptor)) != version or len(data) < end - start:
                raise Conflict(f"{path!r} changed at the origin while it was being read")
            return data

    @contextmanager
    def _open(self, path: str) -> Iterator[int]:
        try:
            self._confine(path, os.path.realpath(self._root / path))
            descriptor = os.open(self._root / path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY)
            try:
                # Once more for what was really opened: a link may have been swapped in between.
                self._confine(path, os.readlink(f"/proc/self/fd/{descriptor}"))
                if not stat.S_ISREG(os.fstat(descriptor).st_mode):
                    raise NotFound(f"{path!r} is not a regular file")
                yield descriptor
            finally:
                os.close(descriptor)
        except OSError as error:
            raise self._classify(path, error) from None

    def _confine(self, path: str, real_path: str) -> None:
        if not Path(real_path).is_relative_to(self._root):
            raise PermissionDenied(f"{path!r} leads out of the origin")

    def _classify(self, path: str, error: OSError) -> Error:
        if isinstance(error, PermissionError):
            return PermissionDenied(f"the server may not read {path!r}")
        if error.errno not in _MISSING:
            return Unavailable(f"the origin failed to read {path!r}: {error.strerror}")
        if self._is_away():
            return Unavailable("the origin's folder is gone, or not mounted")
        return NotFound(f"there is no file {path!r}")

    def _is_away(self) -> bool:
        """An unmounted share looks like an empty folder, on another device."""
        try:
            return self._root.stat().st_dev != self._device and not any(self._root.iterdir())
        except OSError:
            return True

    async def _run(self, work: Callable[..., T], *arguments: Any) -> T:
        try:
            async with asyncio.timeout(_TIMEOUT_SECONDS):
                return await asyncio.get_running_loop().run_in_executor(self._threads, work, *arguments)
        except TimeoutError:
            raise Unavailable(f"the origin did not answer within {_TIMEOUT_SECONDS:g} s") from None
