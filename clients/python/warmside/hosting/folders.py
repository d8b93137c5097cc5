"""Folders that belong to one process."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from warmside.errors import Conflict, InvalidArgument


@contextmanager
def owned_folder(folder: Path, what: str) -> Iterator[None]:
    """Make a private folder if there is none, and keep every other process from using it as `what`."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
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
