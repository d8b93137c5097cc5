"""Where a sidecar or a server is found."""

import os
import re
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from warmside.errors import InvalidArgument, PermissionDenied
from warmside.wire.passwords import holds_password
from warmside.wire.paths import local_path

SOCKET_NAME = "sidecar.sock"
FAST_SOCKET_NAME = "fast.sock"
_MAX_SOCKET_PATH_BYTES = 107
_HOST_AND_PORT = re.compile(r"(\[[0-9A-Fa-f:.]+\]|[\w.-]+):([0-9]+)")


class HostPort(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> "HostPort":
        match = _HOST_AND_PORT.fullmatch(text.strip())
        if not match or int(match[2]) > 65535:
            raise InvalidArgument("expected HOST:PORT, with a port up to 65535")  # The text may be USER:PASSWORD.
        return cls(match[1].strip("[]"), int(match[2]))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class Address(NamedTuple):
    """A sidecar's run folder, or the host and port of a server."""

    name: str
    run_dir: Path | None

    @classmethod
    def resolve(cls, address: str | os.PathLike[str] | None) -> "Address":
        address = address or os.environ.get("WARMSIDE_ADDRESS") or default_run_dir()
        if not isinstance(address, (str, os.PathLike)):
            raise InvalidArgument(f"an address is a run folder or HOST:PORT, not a {type(address).__name__}")
        if isinstance(address, str) and ":" in address and "/" not in address:
            HostPort.parse(address)
            return cls(address, None)
        is_url = isinstance(address, str) and "://" in address and not address.startswith("unix:")
        if is_url or holds_password(os.fspath(address)):
            raise InvalidArgument("an address is a run folder or HOST:PORT, not a URL or a login")
        folder = local_path(os.fspath(address).removeprefix("unix://").removeprefix("unix:"))
        if folder.name in (SOCKET_NAME, FAST_SOCKET_NAME):
            folder = folder.parent
        socket_target(folder)  # Refuses a folder that is too deep.
        return cls(str(folder), folder)


def socket_target(run_dir: Path) -> str:
    path = os.fsencode(run_dir.absolute() / SOCKET_NAME)
    if len(path) > _MAX_SOCKET_PATH_BYTES:
        raise InvalidArgument(
            f"the run folder {run_dir} is too deep: a socket's path has at most {_MAX_SOCKET_PATH_BYTES} bytes"
        )
    return f"unix:{quote(path)}"


def usual_run_dir() -> Path:
    """The default run folder. It is the same with or without a login session, and on tmpfs if there is one."""
    parent = Path("/dev/shm")
    if not parent.is_dir():
        import tempfile

        parent = Path(tempfile.gettempdir())
    return parent / (f"warmside-{os.geteuid()}" if hasattr(os, "geteuid") else "warmside")


def default_run_dir() -> Path:
    """`usual_run_dir`, checked before use."""
    folder = usual_run_dir()
    if hasattr(os, "geteuid") and os.path.lexists(folder) and folder.lstat().st_uid != os.geteuid():
        raise PermissionDenied(f"the default run folder {folder} belongs to another user; name another one")
    return folder
