"""A title is a playlist with its segments. A hot one is copied whole, and a cold one is fetched ahead of its player."""

import asyncio
from contextlib import suppress

from cachetools import LRUCache, TTLCache

from warmside.errors import InvalidArgument, LimitReached, NotFound, PathUnavailable, PermissionDenied
from warmside.v1 import files_pb2 as pb
from warmside.v1.entry_pb2 import TIER_DISK
from warmside.wire import paths
from warmside.wire.clock import now
from warmside.wire.limits import MAX_BATCH_KEYS, MIB
from warmside.wire.methods import files as rpc
from warmside_common.tasks import Tasks
from warmside_sidecar.disk.files import DiskFiles
from warmside_sidecar.link.uplink import Link
from warmside_sidecar.media import playlists
from warmside_sidecar.media.catalogue import Catalogue
from warmside_sidecar.media.copier import Copier
from warmside_sidecar.media.reader import Reader
from warmside_sidecar.media.upstream import Upstream

_SEGMENTS_AHEAD = 3
_MAX_PLAYLISTS = 100
_MAX_PLAYLIST_BYTES = 4 * MIB
_MAX_PARTS = 50_000
_KEPT_PARTS = 200_000
_KEPT_SECONDS = 600
_PREFETCHED_SECONDS = 20
_MAX_REQUESTS_FOLLOWED = 64
_COPY_AGAIN_SECONDS = 60
_FAULTS_OF_A_PART = (InvalidArgument, NotFound, PathUnavailable, PermissionDenied)

Key = tuple[str, str]
Parts = dict[str, tuple[list[str], int]]
"""By folded path: the track of each part, and its place there."""


def _key(file: pb.FileInfo) -> Key:
    return file.identity, file.version


class Titles:
    def __init__(
        self,
        uplink: Link,
        catalogue: Catalogue,
        reader: Reader,
        upstream: Upstream,
        copier: Copier,
        files: DiskFiles | None,
        tasks: Tasks,
    ) -> None:
        self._link = uplink
        self._catalogue = catalogue
        self._reader = reader
        self._upstream = upstream
        self._copier = copier
        self._files = files
        self._tasks = tasks
        self._parts: TTLCache[Key, Parts] = TTLCache(_KEPT_PARTS, _KEPT_SECONDS, now, lambda parts: 1 + len(parts))
        self._reading: dict[Key, asyncio.Task[Parts]] = {}
        self._following: set[str] = set()
        self._prefetched: TTLCache[str, bool] = TTLCache(10_000, _PREFETCHED_SECONDS, now)
        self._copying: set[Key] = set()
        self._copied_at: LRUCache[Key, float] = LRUCache(10_000)

    def on_request(self, title_path: str, part: pb.FileStatus) -> None:
        """A player has asked for a part, with the title's link."""
        path = part.file.path
        is_news = part.tier != TIER_DISK or playlists.is_playlist(path)
        if is_news and path not in self._following and len(self._following) < _MAX_REQUESTS_FOLLOWED:
            self._following.add(path)
            self._tasks.start(self._follow(title_path, part)).add_done_callback(lambda _: self._following.remove(path))

    def on_hot(self, title: pb.FileStatus, again: bool) -> None:
        """Without `again`, a version is copied only once, so that titles that do not fit together do not thrash."""
        key = _key(title.file)
        if not playlists.is_playlist(title.file.path) or key in self._copying:
            return
        if key not in self._copied_at or (again and now() >= self._copied_at[key] + _COPY_AGAIN_SECONDS):
            self._copying.add(key)
            self._tasks.start(self._copy(title.file)).add_done_callback(lambda _: self._copying.remove(key))

    async def _follow(self, title_path: str, part: pb.FileStatus) -> None:
        title = await self._catalogue.current(title_path)
        place = (await self._parts_of(title.file)).get(paths.folded(part.file.path))
        if title.hot and self._files and not place and part.tier != TIER_DISK and not part.file.changing:
            self._copier.follow(part.file)  # The playlist does not name it, so the title's own copy leaves it out.
        track, at = place or ([], 0)
        for path in track[at + 1 : at + 1 + _SEGMENTS_AHEAD]:
            if not (playlists.is_playlist(path) or self._prefetched.get(path)):
                self._prefetched[path] = True
                if (status := await self._catalogue.current(path)).tier != TIER_DISK:
                    await self._upstream.prefetch(status.file)

    async def _copy(self, title: pb.FileInfo) -> None:
        """One part at a time, so that other copies get their turns. It stops before it would evict its own start."""
        assert self._files
        room = self._files.disk.max_item_bytes
        for track, at in (await self._parts_of(title)).values():
            with suppress(*_FAULTS_OF_A_PART):
                status = await self._catalogue.confirmed(track[at])
                if (room := room - status.file.size) < 0:
                    break
                if status.tier == TIER_DISK:
                    self._files.use(status.file.identity)
                elif copy := self._copier.follow(status.file):
                    await asyncio.wait([copy.task])
                    if not copy.task.cancelled() and isinstance(copy.task.exception(), LimitReached):
                        break
        self._copied_at[_key(title)] = now()

    async def _parts_of(self, title: pb.FileInfo) -> Parts:
        key = _key(title)
        if (parts := self._parts.get(key)) is None:
            if key not in self._reading:
                self._reading[key] = self._tasks.start(self._read(title))
                self._reading[key].add_done_callback(lambda _: self._reading.pop(key))
            self._parts[key] = parts = await asyncio.shield(self._reading[key])
        return parts

    async def _read(self, title: pb.FileInfo) -> Parts:
        """Follow the playlists from the title's own, as far as they stay in its folder."""
        folder = title.path[: title.path.rfind("/") + 1]
        parts: Parts = {}
        found = [title.path] if playlists.is_playlist(title.path) else []
        for playlist in found:
            for links in await self._tracks(playlist):
                track = [playlist, *(path for path in links if path.startswith(folder))][: _MAX_PARTS - len(parts)]
                parts.update((paths.folded(path), (track, at)) for at, path in enumerate(track))
                found += [path for path in filter(playlists.is_playlist, track) if path not in found]
                del found[_MAX_PLAYLISTS:]
        return parts

    async def _tracks(self, playlist: str) -> list[list[str]]:
        try:
            file = (await self._catalogue.current(playlist)).file
        except _FAULTS_OF_A_PART:
            return []
        content = await self._reader.read_start(file, _MAX_PLAYLIST_BYTES)
        tracks = await asyncio.to_thread(playlists.tracks_of, playlist, content)
        return [[path for link in track for path in await self._expand(link)] for track in tracks]

    async def _expand(self, link: str) -> list[str]:
        if playlists.ANY_NUMBER not in link:
            return [link]
        request = pb.ListFilesRequest(folder=link.rpartition("/")[0], page_size=MAX_BATCH_KEYS)
        names: list[str] = []
        with suppress(*_FAULTS_OF_A_PART):
            while len(names) < _MAX_PARTS:
                page = await (await self._link.session()).call(rpc.LIST_FILES, request)
                names += [entry.path for entry in page.entries]
                if not page.next_page_token:
                    break
                request.page_token = page.next_page_token
        return playlists.fill_numbers(link, names)
