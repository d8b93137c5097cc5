"""The origins where files live: a folder, SMB or S3."""

from warmside.errors import InvalidArgument
from warmside_server.origin.adapter import Adapter
from warmside_server.origin.folder import FolderAdapter


def adapter_for(location: str | None, password: str | None) -> Adapter | None:
    if not location:
        return None
    scheme, is_url, _ = location.partition("://")
    if not is_url:
        return FolderAdapter(location)
    # Imported late, because their libraries are slow to import.
    if scheme == "smb":
        from warmside_server.origin.smb import SmbAdapter

        return SmbAdapter(location, password)
    if scheme == "s3":
        from warmside_server.origin.s3 import S3Adapter

        return S3Adapter(location, password)
    raise InvalidArgument(f"--origin takes a folder's path, or an smb:// or s3:// URL; {scheme}:// is not supported")
