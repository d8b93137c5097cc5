"""The lock by which a reader owns a lane of the stamps file."""

import os
import struct
import sys
from typing import BinaryIO


def lock_lane(stamps: BinaryIO, lane: int, *, unlock: bool = False) -> bool:
    """Returns False if another open file has the lock. A lock lasts until its file is closed and unmapped."""
    if sys.platform != "linux":
        raise OSError("the shared table is for Linux")
    import fcntl

    lock = struct.pack("hhqqi4x", fcntl.F_UNLCK if unlock else fcntl.F_WRLCK, os.SEEK_SET, 8 * lane, 1, 0)
    try:
        fcntl.fcntl(stamps, fcntl.F_OFD_SETLK, lock)
    except OSError:
        return False
    return True
