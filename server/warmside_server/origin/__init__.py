"""The origins where files live: a folder, SMB or S3."""

import re
from urllib.parse import unquote

from warmside.errors import InvalidArgument
from warmside.wire.passwords import holds_password
from warmside.wire.paths import local_path
from warmside_server.origin.adapter import Adapter
from warmside_server.origin.folder import FolderAdapter

_HELP = "--origin takes a folder's path, or an smb:// or s3:// URL"
_MISPLACED_PASSWORD = re.compile(r"[^/]*:(?![0-9]+/)[^/]*/.*@", re.DOTALL)
"""A password with a slash in it. Its parts would be taken for the host and the path, which are shown."""


def adapter_for(location: str | None, password: str | None) -> Adapter | None:
    if not location:
        return None
    scheme, is_url, rest = location.partition("://")
    if not is_url:
        if holds_password(location) and not local_path(location).is_dir():
            raise InvalidArgument(_HELP)
        if password:
            raise InvalidArgument("--origin-password is for an smb:// or s3:// origin, and this one is a folder")
        return FolderAdapter(location)
    if _MISPLACED_PASSWORD.match(rest) or holds_password(unquote(rest.partition("?")[2])):
        raise InvalidArgument(
            "--origin has a login only before its host; write any other @ as %40, and / in a password as %2F"
        )
    # Imported late, because their libraries are slow to import.
    if scheme == "smb":
        from warmside_server.origin.smb import SmbAdapter

        return SmbAdapter(location, password)
    if scheme == "s3":
        from warmside_server.origin.s3 import S3Adapter

        return S3Adapter(location, password)
    raise InvalidArgument(f"{_HELP}; {scheme}:// is not supported" if scheme.isalnum() else _HELP)
