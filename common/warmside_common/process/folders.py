"""Folders that belong to one process, and perhaps also to the group of the apps on its host."""

import fcntl
import grp
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from warmside.errors import Conflict, InvalidArgument


def group_id(group: str) -> int:
    try:
        number = int(group) if group.isdecimal() else grp.getgrnam(group).gr_gid
    except KeyError:
        raise InvalidArgument(f"--group: there is no group {group!r}") from None
    if os.geteuid() and number not in (os.getegid(), *os.getgroups()):
        raise InvalidArgument(f"--group: this user is not a member of {group!r}")
    return number


def share(path: Path, group: int | None, bits: int) -> None:
    """Give the group these permission bits. A path of another owner, such as a volume, is left unchanged."""
    if group is None:
        return
    status = path.stat()
    if os.geteuid() in (0, status.st_uid) and (status.st_gid, status.st_mode & bits) != (group, bits):
        os.chown(path, -1, group)
        path.chmod(stat.S_IMODE(status.st_mode) | bits)


@contextmanager
def owned_folder(folder: Path, what: str, group: int | None = None) -> Iterator[None]:
    """Make a private folder if there is none, and keep every other process from using it as `what`."""
    try:
        missing = [parent for parent in folder.parents if not parent.exists()]
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        for each in (folder, *missing):
            share(each, group, stat.S_IXGRP)
        lock = os.open(folder / f"{what}.lock", os.O_RDWR | os.O_CREAT, 0o600)
    except OSError as error:
        raise InvalidArgument(f"cannot use {folder} as the {what} folder: {error.strerror}") from None
    try:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise Conflict(f"the {what} folder {folder} is in use by another Warmside process") from None
        yield
    finally:
        os.close(lock)
