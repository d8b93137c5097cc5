"""Where the server of `warmside up` leaves its token for the clients of the same user.

A token's file is named after the IP address and port on which the server listens, and a client looks only under the
address that it connects to. No name is looked up, because another user could listen on another address of that name.
The Go and Node.js clients follow the same rules.
"""

import os
import stat
from pathlib import Path

from warmside.wire.address import HostPort, usual_run_dir

LOOPBACK = "127.0.0.1"


def folder() -> Path:
    run_dir = usual_run_dir()
    return run_dir.with_name(f"{run_dir.name}-tokens")


def file_for(address: HostPort) -> Path:
    return folder() / str(address)


def is_our_folder(path: Path) -> bool:
    """Any user can make a folder of this name, with links to the secrets of this user."""
    status = path.lstat()
    return stat.S_ISDIR(status.st_mode) and not status.st_mode & 0o077 and status.st_uid == os.geteuid()


def read(address: HostPort) -> str | None:
    """The token of this user's server at an IP address, if there is one."""
    try:
        return file_for(address).read_text() if is_our_folder(folder()) else None
    except OSError:
        return None
