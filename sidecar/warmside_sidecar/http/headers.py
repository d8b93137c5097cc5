"""The response headers that describe a file."""

import re
from email.utils import formatdate
from functools import lru_cache
from urllib.parse import quote

from warmside.v1.files_pb2 import FileInfo
from warmside_common.files import content_types

_NOT_PLAIN = re.compile(r'[^ -~]|["%\\]')


def describing(file: FileInfo) -> dict[str, str]:
    """The result is shared, and must not be changed."""
    return _describe(file.path, file.version, file.modify_time.seconds, file.content_type, file.sha256, file.changing)


def attachment(name: str) -> str:
    """A Content-Disposition by RFC 6266. The first name is for clients that do not know the second form."""
    return f"attachment; filename=\"{_NOT_PLAIN.sub('_', name)}\"; filename*=UTF-8''{quote(name, safe='')}"


@lru_cache(4096)
def _describe(path: str, version: str, modified: int, stored_type: str, sha256: str, changing: bool) -> dict[str, str]:
    guessed = content_types.guess(path)
    # An uploader's own choice of type stays as it is.
    content_type = content_types.with_charset(guessed) if stored_type in ("", guessed) else stored_type
    headers = {
        "Accept-Ranges": "bytes",
        "Cache-Control": "no-store" if changing else "private, no-cache",
        "Content-Type": content_type,
        "ETag": f'"{version}"',
        "Last-Modified": formatdate(modified, usegmt=True),
        "X-Content-Type-Options": "nosniff",
    }
    if sha256:
        headers["X-Signature-SHA256"] = sha256
    # A user who can store a file must not be able to run a script.
    if not content_types.is_inert(content_type):
        headers["Content-Security-Policy"] = "sandbox"
    return headers
