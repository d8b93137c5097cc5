"""The system calls that put a file into a folder durably, without replacing another."""

import ctypes
import errno
import os
from contextlib import suppress

_RENAME_NOREPLACE = 1
_libc = ctypes.CDLL(None, use_errno=True)


def enter_folder(parent: int, name: str) -> int:
    """Open a folder. A missing one is created with the permissions of its parent."""
    with suppress(FileExistsError):
        os.mkdir(name, dir_fd=parent)
        with suppress(OSError):  # Some shares have no permissions.
            os.chmod(name, os.fstat(parent).st_mode & 0o2777, dir_fd=parent)
        sync_folder(parent)
    return os.open(name, os.O_RDONLY | os.O_DIRECTORY, dir_fd=parent)


def write_at(folder: int, name: str, offset: int, data: bytes, *, sync: bool) -> None:
    """Creates the file only at offset 0, so that a write fails if the sweeper has removed the draft."""
    descriptor = os.open(name, os.O_WRONLY | os.O_NOFOLLOW | (0 if offset else os.O_CREAT), 0o600, dir_fd=folder)
    with open(descriptor, "wb") as file:
        file.seek(offset)
        file.write(data)
        if sync:
            file.flush()
            with suppress(OSError):
                os.fchmod(descriptor, os.fstat(folder).st_mode & 0o664)
            os.fsync(descriptor)
            if not offset:
                sync_folder(folder)


def move(source_folder: int, source: str, target_folder: int, target: str) -> None:
    """Raises FileExistsError rather than replace the target."""
    failure = errno.ENOSYS
    if hasattr(_libc, "renameat2"):
        failed = _libc.renameat2(source_folder, source.encode(), target_folder, target.encode(), _RENAME_NOREPLACE)
        failure = ctypes.get_errno() if failed else 0
    if failure in (errno.EINVAL, errno.ENOSYS):  # NFS has no such rename, but it has links.
        os.link(source, target, src_dir_fd=source_folder, dst_dir_fd=target_folder)
        os.unlink(source, dir_fd=source_folder)
    elif failure:
        raise OSError(failure, os.strerror(failure))
    sync_folder(target_folder)


def sync_folder(folder: int) -> None:
    try:
        os.fsync(folder)
    except OSError as error:
        if error.errno != errno.EINVAL:  # Network file systems may not support fsync on a folder.
            raise
