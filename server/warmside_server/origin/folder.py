"""A folder as the origin: a local disk, or a mounted share."""

import asyncio
import errno
import os
import stat
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, TypeVar

from warmside.errors import Conflict, Error, InvalidArgument, LimitReached, NotFound, PermissionDenied, Unavailable
from warmside.wire.paths import local_path
from warmside_server.origin import folder_watch, folder_writes
from warmside_server.origin.adapter import (
    MAX_CALLS,
    MAX_OBJECT_BYTES,
    Child,
    FileDraft,
    FileStat,
    Notices,
    check_name_lengths,
    is_own,
)

T = TypeVar("T")

_RETRY_SECONDS = 0.05
_MISSING = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.ENAMETOOLONG)
_NOT_MOUNTED = "the origin's folder is gone, or not mounted"


class _Leased(Exception):
    """Another program has a lease on the file, as Samba does for an oplock, and has been asked to give it up."""


def _file_stat(descriptor: int) -> FileStat:
    status = os.fstat(descriptor)
    return FileStat(status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino)


class FolderAdapter:
    ignores_case = False
    may_be_unmounted = True
    max_object_bytes = MAX_OBJECT_BYTES
    versions_follow_content = False

    def __init__(self, folder: str) -> None:
        self._root = local_path(folder).resolve()
        if not self._root.is_dir():
            shown = folder.rpartition("@")[2]  # It may be a mistyped URL, with a password.
            raise InvalidArgument(f"the origin {shown} is not a folder")
        self.name = str(self._root)
        self._device = self._root.stat().st_dev
        self._threads = ThreadPoolExecutor(MAX_CALLS, "origin")
        self._abandoned: set[str] = set()
        self._watch = folder_watch.FolderWatch(self._root)

    @property
    def misses_notices(self) -> bool:
        return self._watch.has_shares or self._watch.is_incomplete

    async def aclose(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)

    async def stat(self, path: str) -> FileStat:
        return await self._run(self._stat, path)

    async def read(self, path: str, start: int, end: int) -> tuple[bytes, FileStat]:
        return await self._run(self._read, path, start, end)

    async def scan(self, folder: str, consume: Callable[[Iterator[Child]], T]) -> T:
        return await self._run(self._scan, folder, consume)

    async def real_folder(self, folder: str) -> str:
        return await self._run(self._real_folder, folder)

    async def has_writer(self, path: str) -> bool:
        return await self._run(self._has_writer, path)

    def watches(self) -> Sequence[Callable[[], Notices]]:
        return [self._watch.notices]

    async def probe(self) -> None:
        if await self._run(lambda _: self._is_unmounted(), ""):
            raise Unavailable(_NOT_MOUNTED)

    def check_name(self, path: str) -> None:
        check_name_lengths(path)

    def draft(self, path: str) -> FileDraft:
        return FileDraft(partial(self._run, self._write_at, path))

    async def publish(self, draft: str, path: str, size: int) -> None:
        await self._run(self._publish, draft, path)

    async def remove(self, path: str) -> None:
        with suppress(NotFound):
            await self._run(self._remove, path, os.unlink)

    async def remove_folder(self, folder: str) -> None:
        await self._run(self._remove, folder, os.rmdir)

    def _write_at(self, path: str, offset: int, data: bytes, sync: bool) -> None:
        with self._place_for(path) as place:
            folder_writes.write_at(*place, offset, data, sync=sync)

    def _publish(self, draft: str, path: str) -> None:
        with self._place_for(draft) as source, self._place_for(path) as target:
            folder_writes.move(*source, *target)

    def _remove(self, path: str, remove: Callable[..., None]) -> None:
        folder, _, name = path.rpartition("/")
        with self._open(folder, want_folder=True) as descriptor, self._changing(path):
            remove(name, dir_fd=descriptor)
            folder_writes.sync_folder(descriptor)

    @contextmanager
    def _place_for(self, path: str) -> Iterator[tuple[int, str]]:
        """Yield the parent folder's descriptor and the file's name. Missing folders are created."""
        if self._is_unmounted():
            raise Unavailable(_NOT_MOUNTED)
        *folders, name = path.split("/")
        with self._open("", want_folder=True) as descriptor, self._changing(path), ExitStack() as opened:
            for folder in folders:
                descriptor = folder_writes.enter_folder(descriptor, folder)
                opened.callback(os.close, descriptor)
                self._confine(path, os.readlink(f"/proc/self/fd/{descriptor}"))
            yield descriptor, name

    @contextmanager
    def _changing(self, path: str) -> Iterator[None]:
        try:
            yield
        except (FileExistsError, NotADirectoryError):
            raise Conflict(f"a file or a folder is in the way of {path!r}") from None
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise LimitReached(f"the origin has no room: {error.strerror}") from None
            if error.errno in (errno.EACCES, errno.EPERM, errno.EROFS, errno.EXDEV):
                raise PermissionDenied(f"the server cannot write {path!r} at the origin: {error.strerror}") from None
            raise self._classify(path, error) from None

    def _stat(self, path: str) -> FileStat:
        with self._open(path) as descriptor:
            self._watch.has_shares |= not folder_watch.is_local(descriptor)
            real_path, real_folder = (
                self._relative(os.path.realpath(self._root / each)) for each in (path, path.rpartition("/")[0])
            )
            return replace(_file_stat(descriptor), real_path=real_path, real_folder=real_folder)

    def _real_folder(self, folder: str) -> str:
        with self._open(folder, want_folder=True):
            return self._relative(os.path.realpath(self._root / folder))

    def _relative(self, real_path: str) -> str:
        return os.fsencode(real_path.removeprefix(self.name).lstrip("/")).decode(errors="backslashreplace")

    def _has_writer(self, path: str) -> bool:
        with self._open(path) as descriptor:
            return folder_watch.has_writer(descriptor)

    def _read(self, path: str, start: int, end: int) -> tuple[bytes, FileStat]:
        with self._open(path) as descriptor:
            # A write sets the timestamps first, and may then copy for a long time. SEEK_DATA waits for the write's
            # lock.
            with suppress(OSError):
                os.lseek(descriptor, start, os.SEEK_DATA)
            data = b""
            while len(data) < end - start and (
                more := os.pread(descriptor, end - start - len(data), start + len(data))
            ):
                data += more
            return data, _file_stat(descriptor)

    def _scan(self, folder: str, consume: Callable[[Iterator[Child]], T]) -> T:
        with self._open(folder, want_folder=True) as descriptor, os.scandir(descriptor) as found:
            children = (child for entry in found if (child := self._describe(folder, entry)))
            if first := next(children, None):
                return consume(chain([first], children))
        if self._is_unmounted():
            raise Unavailable(_NOT_MOUNTED)
        return consume(iter(()))

    def _describe(self, folder: str, child: os.DirEntry[str]) -> Child | None:
        """Returns None for anything except a file or a folder, and for a linked folder, because it may be a loop."""
        if (name := os.fsencode(child.name).decode(errors="backslashreplace")) != child.name:
            return Child(name, problem="its name is not UTF-8")
        try:
            status, is_folder = child.stat(), child.is_dir(follow_symlinks=False)
            if child.is_symlink():
                self._confine(child.name, os.path.realpath(self._root / folder / child.name))
            if is_folder or stat.S_ISREG(status.st_mode):
                return Child(name, is_folder, status.st_size, status.st_mtime_ns)
        except OSError as error:
            if error.errno not in _MISSING:
                return Child(name, problem=str(error.strerror))
        except PermissionDenied:
            return Child(name, problem="it leads out of the origin")
        return None

    @contextmanager
    def _open(self, path: str, *, want_folder: bool = False) -> Iterator[int]:
        try:
            self._confine(path, os.path.realpath(self._root / path))
            descriptor = os.open(self._root / path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY)
            try:
                # Checks the opened file too, because a link may have been swapped in between.
                self._confine(path, os.readlink(f"/proc/self/fd/{descriptor}"))
                if not (stat.S_ISDIR if want_folder else stat.S_ISREG)(os.fstat(descriptor).st_mode):
                    raise NotFound(f"{path!r} is not a {'folder' if want_folder else 'regular file'}")
                if not is_own(path):
                    self._watch.cover(path if want_folder else path.rpartition("/")[0])
                yield descriptor
            finally:
                os.close(descriptor)
        except BlockingIOError:
            raise _Leased from None
        except OSError as error:
            raise self._classify(path, error) from None

    def _confine(self, path: str, real_path: str) -> None:
        if not Path(real_path).is_relative_to(self._root):
            raise PermissionDenied(f"{path!r} leads out of the origin")

    def _classify(self, path: str, error: OSError) -> Error:
        if isinstance(error, PermissionError):
            return PermissionDenied(f"the server may not read {path!r}")
        if error.errno not in _MISSING:
            return Unavailable(f"the origin failed on {path!r}: {error.strerror}")
        return Unavailable(_NOT_MOUNTED) if self._is_unmounted() else NotFound(f"there is no file {path!r}")

    def _is_unmounted(self) -> bool:
        """An unmounted share looks like an empty folder, on another device."""
        try:
            return self._root.stat().st_dev != self._device and not any(self._root.iterdir())
        except OSError:
            return True

    async def _run(self, work: Callable[..., T], path: str, *arguments: Any) -> T:
        # A thread that hangs in the kernel cannot be stopped, so one path must not get more and more of them.
        while path in self._abandoned:  # noqa: ASYNC110 - it is rare, and the end comes on another thread
            await asyncio.sleep(_RETRY_SECONDS)
        while True:
            running = self._threads.submit(work, path, *arguments)
            try:
                return await asyncio.wrap_future(running)
            except _Leased:
                await asyncio.sleep(_RETRY_SECONDS)
            except asyncio.CancelledError:
                self._abandoned.add(path)
                running.add_done_callback(lambda _: self._abandoned.discard(path))
                raise
