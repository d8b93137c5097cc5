"""Where files live."""

from typing import Protocol

from warmside.errors import InvalidArgument
from warmside.v1.files_pb2 import FileInfo
from warmside_server.origin.folder import FolderOrigin


class Origin(Protocol):
    async def stat(self, path: str) -> FileInfo: ...

    async def read(self, file: FileInfo, start: int, end: int) -> bytes:
        """The whole range, at that version, or else Conflict."""

    async def aclose(self) -> None: ...


def open_origin(location: str) -> Origin:
    scheme, is_url, _ = location.partition("://")
    if is_url:
        raise InvalidArgument(f"--origin takes a folder's path; {scheme}:// is not supported")
    return FolderOrigin(location)
