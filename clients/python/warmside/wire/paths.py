"""Which file a path names."""

import os
import unicodedata
from pathlib import Path


def local_path(path: str | os.PathLike[str]) -> Path:
    """An absolute path on this host. Like a shell, and unlike pathlib, it leaves the `~` of an unknown user alone."""
    return Path(os.path.expanduser(path)).absolute()


def identity(path: str, *, ignore_case: bool) -> str:
    """No path starts with a slash, so that marks the identities of origins that ignore case."""
    composed = unicodedata.normalize("NFC", path)
    return f"/{composed.lower()}" if ignore_case else composed


def identities(path: str) -> tuple[str, str]:
    """What the path's identity is under either kind of origin, for one who cannot ask."""
    return identity(path, ignore_case=False), identity(path, ignore_case=True)
