"""Where files live."""

from warmside.errors import InvalidArgument
from warmside_server.origin.adapter import Adapter
from warmside_server.origin.folder import FolderAdapter


def adapter_for(location: str | None, password: str | None) -> Adapter | None:
    if not location:
        return None
    scheme, is_url, _ = location.partition("://")
    if not is_url:
        return FolderAdapter(location)
    if scheme != "smb":
        raise InvalidArgument(f"--origin takes a folder's path or an smb:// URL; {scheme}:// is not supported")
    from warmside_server.origin.smb import SmbAdapter  # Its libraries take a while to import.

    return SmbAdapter(location, password)
