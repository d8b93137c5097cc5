"""Tells whether a disk is full."""

import errno
import os
import sqlite3
import tempfile
from pathlib import Path

import psutil

from warmside_common.process.diagnostics import nearest_existing


def has_room(folder: Path, size: int) -> bool:
    """The folder need not exist. A trial write also finds a quota, and a lack of inodes."""
    place = nearest_existing(folder)
    try:
        with tempfile.TemporaryFile(dir=place) as trial:
            os.write(trial.fileno(), b"\0")
        return psutil.disk_usage(str(place)).free >= size
    except OSError as error:
        return not means_full(error)  # Any other fault is reported when the folder is opened.


def means_full(error: Exception) -> bool:
    if isinstance(error, OSError):
        return error.errno in (errno.ENOSPC, errno.EDQUOT)
    return getattr(error, "sqlite_errorcode", 0) == sqlite3.SQLITE_FULL
