"""Keeps whole copies for their present viewers, after the origin has moved on to another version or lost the file."""

from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from warmside.wire import paths
from warmside.wire.clock import now
from warmside_sidecar.disk.cached_file import CachedFile

_IDLE_SECONDS = 300
"""A viewer with no stream on this host may pause for this long."""
_MAX_VERSIONS = 4


class RetiredCopies:
    def __init__(self) -> None:
        self._copies: dict[str, list[tuple[CachedFile, ExitStack]]] = {}
        """By shared identity, oldest first. Each stack prevents its copy's removal."""
        self._versions_in_play: Counter[str] = Counter()
        self._folders_in_play: Counter[str] = Counter()

    @contextmanager
    def playing(self, name: str, *, is_folder: bool) -> Iterator[None]:
        """Keep a version, or any file in a folder, during the block."""
        in_play, name = (self._folders_in_play, paths.folded(name)) if is_folder else (self._versions_in_play, name)
        in_play[name] += 1
        try:
            yield
        finally:
            in_play[name] -= 1
            if not in_play[name]:
                del in_play[name]

    def is_wanted(self, cached: CachedFile) -> bool:
        name = paths.folded(cached.file.identity)
        return (
            now() < cached.last_served + _IDLE_SECONDS
            or cached.file.version in self._versions_in_play
            or any(not folder or name.startswith(f"{folder}/") for folder in self._folders_in_play)
        )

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
