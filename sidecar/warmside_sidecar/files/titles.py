"""A title is a playlist with its segments. A hot one is copied whole, and a cold one is fetched ahead of its player."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakValueDictionary

from cachetools import LRUCache, TTLCache

from warmside.errors import Error, LimitReached
from warmside.v1 import files_pb2 as pb
from warmside.v1.entry_pb2 import TIER_DISK
from warmside.wire import paths
from warmside.wire.clock import now
from warmside_common.files.urls import Grant
from warmside_common.tasks import Tasks
from warmside_sidecar.disk.files import DiskFiles
from warmside_sidecar.disk.retired import Edition
from warmside_sidecar.files import playlists
from warmside_sidecar.files.catalogue import Catalogue
from warmside_sidecar.files.copier import Copier
from warmside_sidecar.files.title_index import FAULTS_OF_A_PART, TitleIndex
from warmside_sidecar.files.upstream import Upstream

_SEGMENTS_AHEAD = 3
_PREFETCHED_SECONDS = 20
_MAX_REQUESTS_FOLLOWED = 64
_AGAIN_SECONDS = 60
"""A title's parts are gone through at most this often."""
_PART_SECONDS = 3.0
_EDITION_WAIT_SECONDS = 0.5
_IDLE_STREAM_SECONDS = 300


class _Survey(NamedTuple):
    edition: Edition
    task: asyncio.Task[None]
    changes_seen: int


@dataclass(eq=False, repr=False)
class Titles:
    _index: TitleIndex
    _catalogue: Catalogue
    _upstream: Upstream
    _copier: Copier
    _files: DiskFiles | None
    _tasks: Tasks

    def __post_init__(self) -> None:
        self._following: set[str] = set()
        self._prefetched: TTLCache[str, bool] = TTLCache(10_000, _PREFETCHED_SECONDS, now)
        self._copying: set[str] = set()
        self._copied: LRUCache[str, tuple[str, float]] = LRUCache(10_000)
        """By identity: the version, and the time."""
        self._surveys: TTLCache[tuple[str, str], _Survey] = TTLCache(1000, _AGAIN_SECONDS, now)
        self._editions: TTLCache[Grant, Edition] = TTLCache(10_000, _IDLE_STREAM_SECONDS, now)
        self._held_editions: WeakValueDictionary[Grant, Edition] = WeakValueDictionary()
        self._tasks.repeat(self._free_expired, _AGAIN_SECONDS)

    def on_request(self, title_path: str, part: pb.FileStatus) -> None:
        """A player has asked for a part, with the title's link."""
        path = part.file.path
        is_news = part.tier != TIER_DISK or playlists.is_playlist(path)
        if is_news and path not in self._following and len(self._following) < _MAX_REQUESTS_FOLLOWED:
            self._following.add(path)
            self._tasks.start(self._follow(title_path, part)).add_done_callback(lambda _: self._following.remove(path))

    def on_hot(self, title: pb.FileStatus, again: bool) -> None:
        """Without `again`, a version is copied only once, so that titles that do not fit together do not thrash."""
        file = title.file
        version, time = self._copied.get(file.identity, ("", 0.0))
        is_due = version != file.version or (again and now() >= time + _AGAIN_SECONDS)
        if is_due and playlists.is_playlist(file.path) and file.identity not in self._copying:
            self._copying.add(file.identity)
            self._tasks.start(self._copy(file)).add_done_callback(lambda _: self._copying.remove(file.identity))

    async def edition_of(self, stream: Grant) -> Edition:
        """The versions that this host had of the title's parts, when it first met the stream."""
        if (edition := self._held_editions.get(stream)) is None:
            edition = Edition()
            with suppress(Error):
                edition = await self._survey((await self._catalogue.current(stream.path)).file)
            edition = self._held_editions.setdefault(stream, edition)
        self._editions[stream] = edition
        return edition

    async def _survey(self, title: pb.FileInfo) -> Edition:
        """Streams that start soon after one another share an edition, unless a part has changed."""
        key, changes = (title.identity, title.version), self._catalogue.changes
        survey = self._surveys.get(key)
        if survey is None or any(changes.affect(name, survey.changes_seen) for name in survey.edition.versions):
            edition = Edition()
            survey = _Survey(edition, self._tasks.start(self._note_versions(title, edition)), changes.count)
            self._surveys[key] = survey
        await asyncio.wait([survey.task], timeout=_EDITION_WAIT_SECONDS)
        return survey.edition

    async def _note_versions(self, title: pb.FileInfo, edition: Edition) -> None:
        parts = await self._index.parts_of(title)
        if self._files and not parts.is_live:
            self._files.retired.keep_for(edition)
            for path in parts.paths():
                status = await self._part(path) if any(map(self._files.may_have, paths.identities(path))) else None
                # A part that a symbolic link leads to is checked at each request, because it may be outside the folder.
                if status and paths.folded(status.real_path or path) == paths.folded(path):
                    edition.versions[paths.folded(path)] = status.file.version

    async def _follow(self, title_path: str, part: pb.FileStatus) -> None:
        title, file = await self._catalogue.current(title_path), part.file
        parts = await self._index.parts_of(title.file)
        is_left_out = not playlists.is_playlist(file.path) and (
            parts.is_live or paths.folded(file.path) not in parts.places
        )
        if title.hot and self._files and is_left_out and part.tier != TIER_DISK and not file.changing:
            self._copier.follow(file)
        for path in parts.after(file.path, _SEGMENTS_AHEAD):
            if not (playlists.is_playlist(path) or self._prefetched.get(path)):
                self._prefetched[path] = True
                if (status := await self._catalogue.current(path)).tier != TIER_DISK:
                    await self._upstream.prefetch(status.file)

    async def _copy(self, title: pb.FileInfo) -> None:
        """One part at a time, so that other copies get their turns. It stops before it would evict its own start."""
        assert self._files
        room, parts = self._files.disk.max_item_bytes, await self._index.parts_of(title)
        for path in [] if parts.is_live else parts.paths():
            if (status := await self._part(path)) is None:
                continue
            if (room := room - status.file.size) < 0:
                break
            if status.tier == TIER_DISK:
                self._files.use(status.file.identity)
            elif copy := self._copier.follow(status.file):
                await asyncio.wait([copy.task])
                if not copy.task.cancelled() and isinstance(copy.task.exception(), LimitReached):
                    break
                self._surveys.pop((title.identity, title.version), None)
        self._copied[title.identity] = title.version, now()

    async def _part(self, path: str) -> pb.FileStatus | None:
        """None for a part that is missing or stuck, which must not keep the others waiting."""
        with suppress(TimeoutError, *FAULTS_OF_A_PART):
            async with asyncio.timeout(_PART_SECONDS):
                return await self._catalogue.confirmed(path)
        return None

    def _free_expired(self) -> None:
        self._surveys.expire()
        self._editions.expire()
