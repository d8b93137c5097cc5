"""The fsspec file system `warmside://`, through which pandas, PyArrow and others read the origin by way of the SSD."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from typing import Any

from fsspec import AbstractFileSystem

from warmside._sync.client import Client
from warmside._sync.file import File
from warmside.errors import NotFound, PermissionDenied
from warmside.media_results import FolderEntry
from warmside.wire.clock import now

_SAME_VIEW_SECONDS = 1.0


class WarmsideFileSystem(AbstractFileSystem):  # type: ignore[misc]
    """Reads `warmside://videos/a.mp4`, which is `videos/a.mp4` at the origin. It cannot write.

    Args:
        count_views: Reads count as views, so that a file that is read often reaches the SSD. A file that is opened
            several times in a row, as for one Parquet query, gets one view in a second.
        options: For `Client`, such as `address`.
    """

    protocol = "warmside"

    def __init__(self, count_views: bool = True, **options: Any) -> None:
        super().__init__(**options)
        own = {name: options[name] for name in ("address", "timeout", "token", "tls") if name in options}
        self._files = Client(**own).files
        self._count_views = count_views
        self._last_view = "", 0.0

    @classmethod
    def _strip_protocol(cls, path: Any) -> Any:
        stripped = super()._strip_protocol(path)
        return stripped.lstrip("/") if isinstance(stripped, str) else stripped

    def ls(self, path: str, detail: bool = True, **_: Any) -> list[Any]:
        path = self._strip_protocol(path)
        try:
            with _as_os_error(path):
                found = [_describe(entry) for entry in self._files.iter_folder(path)]
        except FileNotFoundError:
            found = [self.info(path)]
        return found if detail else [entry["name"] for entry in found]

    def info(self, path: str, **_: Any) -> dict[str, Any]:
        path = self._strip_protocol(path)
        with _as_os_error(path):
            with suppress(NotFound):
                if path:
                    file = self._files.stat(path)
                    return _describe(FolderEntry(path, False, file.size, file.modified_at)) | {"version": file.version}
            self._files.list_folder(path, page_size=1)
        return {"name": path, "type": "directory", "size": 0}

    def modified(self, path: str) -> datetime:
        with _as_os_error(path):
            return self._files.stat(self._strip_protocol(path)).modified_at

    def _open(self, path: str, mode: str = "rb", **_: Any) -> File:
        if mode != "rb":
            self._refuse_change(path)
        last_path, last_time = self._last_view
        if is_view := self._count_views and (path != last_path or now() >= last_time + _SAME_VIEW_SECONDS):
            self._last_view = path, now()
        with _as_os_error(path):
            return self._files.open(path, count_view=is_view)

    def _refuse_change(self, path: str, *_: Any, **__: Any) -> None:
        raise OSError(errno.EROFS, "warmside:// is read-only; store a file with `files.put`", path)

    mkdir = makedirs = rmdir = rm_file = _rm = cp_file = _refuse_change


def _describe(entry: FolderEntry) -> dict[str, Any]:
    kind = "directory" if entry.is_folder else "file"
    return {"name": entry.path, "type": kind, "size": entry.size, "mtime": entry.modified_at.timestamp()}


@contextmanager
def _as_os_error(path: str) -> Iterator[None]:
    try:
        yield
    except NotFound as error:
        raise FileNotFoundError(errno.ENOENT, str(error), path) from None
    except PermissionDenied as error:
        raise PermissionError(errno.EACCES, str(error), path) from None
