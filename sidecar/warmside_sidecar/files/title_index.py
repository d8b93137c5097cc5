"""Reads a title's playlists, and keeps the list of its parts for a while."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass, field

from cachetools import TTLCache

from warmside.errors import Conflict, InvalidArgument, NotFound, PathUnavailable, PermissionDenied
from warmside.v1 import files_pb2 as pb
from warmside.wire import paths
from warmside.wire.clock import now
from warmside.wire.limits import MAX_BATCH_KEYS, MIB
from warmside.wire.methods import files as rpc
from warmside_common.tasks import Tasks
from warmside_sidecar.files import playlists
from warmside_sidecar.files.catalogue import Catalogue
from warmside_sidecar.files.reader import Reader
from warmside_sidecar.link.uplink import Link

FAULTS_OF_A_PART = (Conflict, InvalidArgument, NotFound, PathUnavailable, PermissionDenied)
_MAX_PLAYLISTS = 100
_MAX_TEMPLATES = 2 * _MAX_PLAYLISTS
_MAX_PLAYLIST_BYTES = 4 * MIB
_MAX_PARTS = 50_000
_MAX_LISTED_BYTES = 8 * MIB
_MAX_LISTINGS = 4
_KEPT_BYTES = 32 * MIB
_BYTES_OF_A_NAME = 64
_KEPT_SECONDS = 600


@dataclass
class Parts:
    places: dict[str, tuple[list[str], int]] = field(default_factory=dict)
    """By folded path: the track of each part, and its place there."""
    is_live: bool = False

    @property
    def size(self) -> int:
        """About the bytes that it takes. Each path is there twice, once folded."""
        return sum(2 * len(path) + 4 * _BYTES_OF_A_NAME for path in self.places)

    def paths(self) -> list[str]:
        return [track[at] for track, at in self.places.values()]

    def after(self, path: str, count: int) -> list[str]:
        track, at = self.places.get(paths.folded(path), ([], 0))
        return track[at + 1 : at + 1 + count]


class TitleIndex:
    def __init__(self, uplink: Link, catalogue: Catalogue, reader: Reader, tasks: Tasks) -> None:
        self._link = uplink
        self._catalogue = catalogue
        self._reader = reader
        self._tasks = tasks
        self._kept: TTLCache[str, tuple[str, Parts]] = TTLCache(
            _KEPT_BYTES, _KEPT_SECONDS, now, lambda kept: min(_KEPT_BYTES, 4 * _BYTES_OF_A_NAME + kept[1].size)
        )
        self._reading: dict[str, asyncio.Task[tuple[str, Parts]]] = {}
        self._listing = asyncio.Semaphore(_MAX_LISTINGS)

    async def parts_of(self, title: pb.FileInfo) -> Parts:
        if title.changing or not playlists.is_playlist(title.path):
            return Parts(is_live=title.changing)
        if (kept := self._kept.get(title.identity)) is None or kept[0] != title.version:
            if title.identity not in self._reading:
                self._reading[title.identity] = reading = self._tasks.start(self._read(title))
                reading.add_done_callback(lambda _: self._reading.pop(title.identity))
            self._kept[title.identity] = kept = await asyncio.shield(self._reading[title.identity])
        return kept[1]

    async def _read(self, title: pb.FileInfo) -> tuple[str, Parts]:
        """Follow the playlists from the title's own, as far as they stay in its folder."""
        folder, parts, found = title.path[: title.path.rfind("/") + 1], Parts(), [title.path]
        for playlist in found:
            for links in await self._tracks(playlist, parts):
                track = [playlist, *(path for path in links if path.startswith(folder))]
                del track[_MAX_PARTS - len(parts.places) :]
                parts.places.update((paths.folded(path), (track, at)) for at, path in enumerate(track))
                found += [path for path in filter(playlists.is_playlist, track) if path not in found]
                del found[_MAX_PLAYLISTS:]
        return title.version, parts

    async def _tracks(self, playlist: str, parts: Parts) -> list[list[str]]:
        try:
            file = (await self._catalogue.current(playlist)).file
            content = await self._reader.read_start(file, _MAX_PLAYLIST_BYTES)
        except FAULTS_OF_A_PART:
            return []
        parts.is_live |= playlists.is_live(content)
        tracks = await asyncio.to_thread(playlists.tracks_of, playlist, content)
        del tracks[_MAX_PLAYLISTS:]
        found = await self._fill_templates([link for track in tracks for link in track if playlists.ANY_NUMBER in link])
        return [[path for link in track for path in found.get(link, [link])] for track in tracks]

    async def _fill_templates(self, templates: list[str]) -> dict[str, list[str]]:
        """The files that fit each template. Each folder is listed once, and all together only up to a limit."""
        found: dict[str, list[str]] = {template: [] for template in templates}
        by_folder: dict[str, list[str]] = {}
        for template in list(found)[:_MAX_TEMPLATES]:
            by_folder.setdefault(template.rpartition("/")[0], []).append(template)
        room = _MAX_LISTED_BYTES
        for folder, own in by_folder.items():
            async with self._listing:
                names = await self._names_in(folder, room)
                room -= _size_of(names)
                for template in own:
                    if sum(map(len, found.values())) < _MAX_PARTS:
                        found[template] = await asyncio.to_thread(playlists.fill_numbers, template, names)
        return found

    async def _names_in(self, folder: str, room: int) -> list[str]:
        request = pb.ListFilesRequest(folder=folder, page_size=MAX_BATCH_KEYS)
        names: list[str] = []
        with suppress(*FAULTS_OF_A_PART):
            while room > 0:
                page = await self._link.call(rpc.LIST_FILES, request)
                names += (more := [entry.path for entry in page.entries])
                room -= _size_of(more)
                if not page.next_page_token:
                    break
                request.page_token = page.next_page_token
        return names


def _size_of(names: list[str]) -> int:
    return sum(map(len, names)) + _BYTES_OF_A_NAME * len(names)
