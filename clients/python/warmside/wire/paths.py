"""Which file a path names."""

import os
import unicodedata
from pathlib import Path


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
