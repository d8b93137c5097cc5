"""Keeps whole copies for their present viewers, after the origin has moved on to another version or lost the file."""

from contextlib import ExitStack
from dataclasses import dataclass, field
from weakref import WeakSet

from warmside.wire import paths
from warmside.wire.clock import now
from warmside_sidecar.disk.cached_file import CachedFile

_IDLE_SECONDS = 300
"""A viewer with no stream on this host may pause for this long."""
_MAX_VERSIONS = 4


@dataclass(eq=False)
class Edition:
    """The files that a stream plays, as they were at its start."""

    versions: dict[str, str] = field(default_factory=dict)
    """By folded path."""


class RetiredCopies:
    def __init__(self) -> None:
        self._copies: dict[str, list[tuple[CachedFile, ExitStack]]] = {}
        """By shared identity, oldest first. Each stack prevents its copy's removal."""
        self._in_play: WeakSet[Edition] = WeakSet()

    def keep_for(self, edition: Edition) -> None:
        """Keep the edition's copies for as long as anybody holds the edition."""
        self._in_play.add(edition)

    def is_wanted(self, cached: CachedFile) -> bool:
        name, version = paths.folded(cached.file.identity), cached.file.version
        is_in_play = any(edition.versions.get(name) == version for edition in self._in_play)
        return is_in_play or now() < cached.last_served + _IDLE_SECONDS

    def all(self) -> list[CachedFile]:
        return [cached for kept in self._copies.values() for cached, _ in kept]

    def add(self, cached: CachedFile, protection: ExitStack) -> None:
        kept = self._copies.setdefault(paths.shared_identity(cached.file.identity), [])
        kept.append((cached, protection))
        if len(kept) > _MAX_VERSIONS:
            kept.pop(0)[1].close()

    def of(self, identity: str) -> list[CachedFile]:
        """The copies of a file and its twins, newest first."""
        kept = self._copies.get(paths.shared_identity(identity), [])
        return [cached for cached, _ in reversed(kept) if not cached.is_withdrawn]

    def release_unwanted(self) -> None:
        for identity, kept in list(self._copies.items()):
            for cached, protection in list(kept):
                if cached.is_withdrawn or not self.is_wanted(cached):
                    kept.remove((cached, protection))
                    protection.close()
            if not kept:
                del self._copies[identity]
