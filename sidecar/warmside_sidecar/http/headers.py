"""The response headers that describe a file."""

import re
from email.utils import formatdate
from urllib.parse import quote

from cachetools import LRUCache

from warmside.v1.files_pb2 import FileInfo
from warmside_common.files import content_types

_NOT_PLAIN = re.compile(r'[^ -~]|["%\\]')


class FileHeaders:
    def __init__(self) -> None:
        self._known: LRUCache[tuple[str, str, int, str], dict[str, str]] = LRUCache(4096)

    def of(self, file: FileInfo) -> dict[str, str]:
        """The result is shared, and must not be changed."""
        key = file.path, file.version, file.modify_time.seconds, file.content_type
        if (headers := self._known.get(key)) is None:
            self._known[key] = headers = _describe(file)
        return headers


def attachment(name: str) -> str:
    """A Content-Disposition by RFC 6266. The first name is for clients that do not know the second form."""
    return f"attachment; filename=\"{_NOT_PLAIN.sub('_', name)}\"; filename*=UTF-8''{quote(name, safe='')}"


def _describe(file: FileInfo) -> dict[str, str]:
    guessed = content_types.guess(file.path)
    # An uploader's own choice of type stays as it is.
    content_type = content_types.with_charset(guessed) if file.content_type in ("", guessed) else file.content_type
    headers = {
        "Accept-Ranges": "bytes",
        "Cache-Control": "no-store" if file.changing else "private, no-cache",
        "Content-Type": content_type,
        "ETag": f'"{file.version}"',
        "Last-Modified": formatdate(file.modify_time.seconds, usegmt=True),
        "X-Content-Type-Options": "nosniff",
    }
    if file.sha256:
        headers["X-Signature-SHA256"] = file.sha256
    # A user who can store a file must not be able to run a script.
    if not content_types.is_inert(content_type):
        headers["Content-Security-Policy"] = "sandbox"
    return headers
