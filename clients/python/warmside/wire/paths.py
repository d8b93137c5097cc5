"""Which file a path names."""

import os
import unicodedata
from pathlib import Path

from xxhash import xxh3_64_hexdigest

_TWIN = "//"


def local_path(path: str | os.PathLike[str]) -> Path:
    """An absolute path on this host. Like a shell, and unlike pathlib, it leaves the `~` of an unknown user alone."""
    return Path(os.path.expanduser(path)).absolute()


def identity(path: str, *, ignore_case: bool) -> str:
    """A file's name in the cache. No path starts with a slash, so a slash marks an origin that ignores case."""
    composed = unicodedata.normalize("NFC", path)
    return f"/{composed.lower()}" if ignore_case else composed


def identities(path: str) -> tuple[str, str]:
    """The path's identities under both kinds of origin, for a caller that cannot ask the origin."""
    return identity(path, ignore_case=False), identity(path, ignore_case=True)


def twin_identity(shared: str, spelling: str) -> str:
    """Twins are files whose names differ only in case or Unicode form. All except one get an identity like this."""
    return f"{shared}{_TWIN}{xxh3_64_hexdigest(spelling.encode())}"


def shared_identity(name: str) -> str:
    """The identity that a twin's was made from. Any other stays as it is."""
    return name.partition(_TWIN)[0]


def folded(name: str) -> str:
    """The same text for all spellings of a path, and for all their identities."""
    return unicodedata.normalize("NFC", shared_identity(name)).lower().removeprefix("/")


def may_name(path: str, identity: str) -> bool:
    """Whether the file at the path could have this identity."""
    return shared_identity(identity) in identities(path)
