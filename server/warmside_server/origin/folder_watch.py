"""Asks Linux which files change, and which are open for writing."""

import asyncio
import ctypes
import fcntl
import os
import signal
import struct
import threading
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from warmside.errors import Unavailable
from warmside_server.origin.adapter import MISSED, Notice, Notices, child_path

_MODIFY, _CLOSE_WRITE, _MOVED_FROM, _MOVED_TO, _CREATE, _DELETE = 0x2, 0x8, 0x40, 0x80, 0x100, 0x200
_ATTRIB, _OVERFLOW, _IGNORED, _ONLY_FOLDER = 0x4, 0x4000, 0x8000, 0x1000000
_NAMES = _MOVED_FROM | _MOVED_TO | _CREATE | _DELETE
_EVENTS = _MODIFY | _ATTRIB | _CLOSE_WRITE | _NAMES
_EVENT = struct.Struct("iI4xI")
"""The watch, the kind, and the length of the name that follows."""
_MAX_WATCHES = 8192
"""The kernel's limit is shared with the user's other programs."""
_LOCAL_FILE_SYSTEMS = {0xEF53, 0x58465342, 0x9123683E, 0x2FC12FC1, 0xF2F52010, 0x01021994, 0x794C7630}
"""ext4, XFS, Btrfs, ZFS, F2FS, tmpfs and overlayfs."""
_libc = ctypes.CDLL(None, use_errno=True)


def is_local(descriptor: int) -> bool:
    """Whether this kernel sees every write. On a mounted share, it sees only its own."""
    status = (ctypes.c_ulong * 32)()
    return not _libc.fstatfs(descriptor, status) and status[0] & 0xFFFFFFFF in _LOCAL_FILE_SYSTEMS


def has_writer(descriptor: int) -> bool:
    """The kernel refuses a read lease if there is a writer. Only the file's owner, or root, may ask for one."""
    if not is_local(descriptor):  # A share refuses most leases.
        return False
    try:
        # A writer that comes before the lease ends causes a signal, and the default one would kill this process.
        fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


class FolderWatch:
    """inotify watches single folders, so only those that lead to a requested file are watched."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self._inotify = -1
        self._lock = threading.Lock()
        self._watched: set[str] = set()
        self._folders: dict[int, set[str]] = {}
        """Links can give one folder several paths."""
        self.is_incomplete = False
        self.has_shares = False
        """On a local disk, every write changes the file's ctime. On a mounted share, it may not."""

    def cover(self, folder: str) -> None:
        """Watch a folder and those above it. It may block, so run it on a thread."""
        while self._inotify >= 0 and folder not in self._watched:
            if len(self._watched) >= _MAX_WATCHES or not self._add(folder):
                self.is_incomplete = True
                return
            folder = folder.rpartition("/")[0]

    async def notices(self) -> Notices:
        if (inotify := _libc.inotify_init1(os.O_NONBLOCK | os.O_CLOEXEC)) < 0:
            raise Unavailable(f"inotify failed: {os.strerror(ctypes.get_errno())}")
        loop, readable, self._inotify = asyncio.get_running_loop(), asyncio.Event(), inotify
        loop.add_reader(inotify, readable.set)
        try:
            yield [MISSED]
            while await readable.wait():
                readable.clear()
                with suppress(BlockingIOError):
                    yield list(self._notices_in(os.read(inotify, 1 << 18)))
        finally:
            loop.remove_reader(inotify)
            with self._lock:
                self._inotify, self._watched, self._folders = -1, set(), {}
            os.close(inotify)

    def _add(self, folder: str) -> bool:
        watch = _libc.inotify_add_watch(self._inotify, os.fsencode(self._root / folder), _EVENTS | _ONLY_FOLDER)
        if watch >= 0:
            with self._lock:
                self._watched.add(folder)
                self._folders.setdefault(watch, set()).add(folder)
        return bool(watch >= 0)

    def _notices_in(self, events: bytes) -> Iterator[Notice]:
        at = 0
        while at < len(events):
            watch, kind, name_bytes = _EVENT.unpack_from(events, at)
            at += _EVENT.size + name_bytes
            name = events[at - name_bytes : at].rstrip(b"\0").decode(errors="replace")
            with self._lock:
                folders = list(self._folders.get(watch, ()))
                changed = [child_path(folder, name) for folder in folders if name]
                if kind & _IGNORED:
                    self._watched -= self._folders.pop(watch, set())
                elif kind & _NAMES:
                    for path in self._watched.intersection(changed):
                        self._forget_tree(path)
            may_hide = self.has_shares and bool(kind & (_MODIFY | _NAMES))
            yield from [MISSED] if kind & _OVERFLOW else [Notice(path, may_hide) for path in changed]

    def _forget_tree(self, top: str) -> None:
        """These paths now lead to other folders, or to none."""
        gone = {folder for folder in self._watched if f"{folder}/".startswith(f"{top}/")}
        self._watched -= gone
        for watch, folders in self._folders.items():
            if folders and not (folders := folders - gone):
                _libc.inotify_rm_watch(self._inotify, watch)
            self._folders[watch] = folders
