"""Finds this host's copy of a path when the origin cannot be asked which file the path names."""

from warmside.wire import paths
from warmside_sidecar.disk.cached_file import CachedFile
from warmside_sidecar.disk.files import DiskFiles


class LocalCopies:
    def __init__(self, files: DiskFiles | None) -> None:
        self._files = files

    async def at(self, path: str, identity: str = "", *, thorough: bool = False) -> CachedFile | None:
        """The copy that is certainly of this path. `identity` is what the server last said.

        Only a `thorough` search finds a twin whose identity is not given.
        """
        copies = await self._indexed(path, identity, thorough=thorough)
        if identity:
            return next((cached for cached in copies if cached.file.identity == identity), None)
        return _spelled_as(path, copies)

    async def for_stream(self, path: str, version: str) -> CachedFile | None:
        """A whole copy of this version, which may be retired."""
        if self._files is None:
            return None
        retired = [cached for identity in paths.identities(path) for cached in self._files.retired.of(identity)]
        copies = *await self._indexed(path, "", thorough=False), *retired
        return next((cached for cached in copies if cached.is_whole and cached.file.version == version), None)

    async def _indexed(self, path: str, identity: str, *, thorough: bool) -> list[CachedFile]:
        if (files := self._files) is None:
            return []
        names = [identity] if identity else list(paths.identities(path))
        for shared in list(names) if thorough and not identity else ():
            async for page in files.inventory(shared):
                names += [name for name, _ in page if name != shared and paths.shared_identity(name) == shared]
        return [cached for name in names if (cached := await files.find(name))]


def _spelled_as(path: str, copies: list[CachedFile]) -> CachedFile | None:
    """Another spelling will do only if the file had no twin."""
    exact = [cached for cached in copies if cached.file.path == path]
    may_be_twins = len({cached.file.identity for cached in copies}) > 1
    return next(iter(exact or [cached for cached in copies if cached.file.has_no_twin and not may_be_twins]), None)
