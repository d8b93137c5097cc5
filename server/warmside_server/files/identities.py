"""Gives twins their own identities. Twins are files whose names differ only in case or Unicode form.

One twin keeps the identity that all spellings share: the object, if there is one, or else the file that the identity
itself finds as a path. So a file without a twin, which is nearly every file, has an identity that any host can compute.
"""

from contextlib import suppress

from warmside.errors import Conflict, NotFound, PathUnavailable, PermissionDenied
from warmside.wire import paths
from warmside_server.origin.adapter import FileStat
from warmside_server.origin.guarded import Origin
from warmside_server.stores.postgres.objects import Indexed, ObjectIndex


class Identities:
    def __init__(self, origin: Origin, index: ObjectIndex) -> None:
        self._origin = origin
        self._index = index

    async def of(self, path: str, found: FileStat) -> tuple[str, Indexed | None]:
        """The identity of the file that was found at this path, and its row if it is an object."""
        shared = self._origin.identity(path)
        indexed = await self._index.find(shared)
        owner = indexed.path if indexed else shared.removeprefix("/")
        if owner in (path, found.path) or await self._is_owner(found, owner):
            return shared, indexed
        return paths.twin_identity(shared, found.path), None

    async def is_twin_of_object(self, path: str) -> bool:
        indexed = await self._index.find(self._origin.identity(path))
        if indexed and indexed.path != path:
            with suppress(NotFound):
                return not (await self.of(path, await self._origin.stat(path)))[1]
        return False

    async def _is_owner(self, found: FileStat, owner: str) -> bool:
        try:
            other = await self._origin.stat(owner)
        except NotFound:  # The share minds case after all, or two folders are twins.
            return min(await self._origin.twins(found.path), default=found.path) == found.path
        except (Conflict, PathUnavailable, PermissionDenied):
            return False
        # Not every NAS reports the real spelling. On S3, the id is the content's.
        is_same_id = other.file_id == found.file_id and not self._origin.versions_follow_content
        return is_same_id or other.path == found.path
