"""Compares the copies on the SSD with the origin, in the background, because timestamps can hide a change.

* A file is checked at once after a notice from the origin.
* A file that is being served is checked after 10 s, and then at intervals that grow to an hour.
* All files are checked after notices were missed, when there is nothing else to do.

Files take turns block by block, so that a long film delays no other. The server sets the pace.
"""

import asyncio
from collections import OrderedDict
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence

from cachetools import LRUCache
from xxhash import xxh3_64_intdigest

from warmside.errors import Error, Overloaded, PathUnavailable, Unavailable
from warmside.v1 import media_link_pb2 as pb
from warmside.v1.link_pb2 import CHANGE_KIND_ANYTHING, CHANGE_KIND_FILE_CHANGED, Change
from warmside.wire.clock import now
from warmside.wire.methods import media_link as rpc
from warmside_common.tasks import wait_for_event
from warmside_sidecar.disk.cached_file import CachedFile
from warmside_sidecar.disk.files import DiskFiles
from warmside_sidecar.link.uplink import Link

_FIRST_INTERVAL_SECONDS, _LAST_INTERVAL_SECONDS = 10.0, 3600.0
_PAUSE_SECONDS = 1.0
_MAX_FILES = 10_000


class Scrubber:
    def __init__(self, uplink: Link, files: DiskFiles, refresh: Callable[[str], Awaitable[object]]) -> None:
        self._link = uplink
        self._files = files
        self._refresh = refresh
        self._next_blocks: OrderedDict[str, int] = OrderedDict()
        """The files that are being checked, in the order of their turns."""
        self._due: dict[str, float] = {}
        self._intervals: LRUCache[str, float] = LRUCache(_MAX_FILES)
        self._next_look_at_due = 0.0
        self._sweep: AsyncIterator[str] | None = None
        self._wants_sweep = self._is_offered = True
        self._wakeup = asyncio.Event()

    def on_changes(self, changes: Sequence[Change]) -> None:
        for change in changes:
            is_notice = change.kind == CHANGE_KIND_FILE_CHANGED and change.noticed
            if change.kind == CHANGE_KIND_ANYTHING or (is_notice and not change.name):
                self.check_all()
            elif is_notice and self._files.may_have(change.name):
                self._wants_sweep |= len(self._next_blocks) >= _MAX_FILES
                if len(self._next_blocks) < _MAX_FILES:
                    self._next_blocks[change.name] = 0
                    self._next_blocks.move_to_end(change.name, last=False)
                self._wakeup.set()

    def check_all(self) -> None:
        self._wants_sweep = self._is_offered = True
        self._intervals.clear()
        self._due = dict.fromkeys(self._due, 0.0)

    def note_use(self, identity: str) -> None:
        if identity not in self._due and len(self._due) < _MAX_FILES:
            interval = self._intervals.get(identity, _FIRST_INTERVAL_SECONDS)
            self._due[identity], self._intervals[identity] = now() + interval, min(2 * interval, _LAST_INTERVAL_SECONDS)

    async def run_forever(self) -> None:
        while True:
            self._wakeup.clear()
            if not (self._is_offered and self._link.is_up and await self._take_turn()):
                await wait_for_event(self._wakeup, _PAUSE_SECONDS)

    async def _take_turn(self) -> bool:
        """Returns False if there is nothing to do for now."""
        self._start_due_files()
        if not self._next_blocks and (swept := await self._next_of_sweep()):
            self._next_blocks.setdefault(swept, 0)
        if not self._next_blocks:
            return False
        identity, block = self._next_blocks.popitem(last=False)
        cached = await self._files.find(identity) if self._files.may_have(identity) else None
        if cached is None or cached.file.sha256 or block >= cached.blocks:  # An object never changes.
            return True
        try:
            if await self._check(cached, block):
                self._next_blocks.setdefault(identity, block + 1)
        except (Unavailable, Overloaded) as error:
            if not isinstance(error, PathUnavailable):
                self._next_blocks.setdefault(identity, block)
            return False
        except Error:  # The file is gone or cannot be read, so its check ends.
            pass
        return True

    async def _check(self, cached: CachedFile, block: int) -> bool:
        """Returns whether to go on with the file."""
        data = await self._files.read(cached, *cached.span(block), block) if cached.serves(block) else None
        if data is None:
            return True
        request = pb.CheckBlockRequest(file=cached.file, block=block, checksum=xxh3_64_intdigest(data))
        comparison = (await self._link.call(rpc.CHECK_BLOCK, request)).comparison
        self._is_offered = comparison != pb.COMPARISON_NOT_OFFERED
        if comparison == pb.COMPARISON_DIFFERENT:
            await self._refresh(cached.file.path)
        return bool(comparison == pb.COMPARISON_SAME)

    def _start_due_files(self) -> None:
        if (time := now()) >= self._next_look_at_due:
            self._next_look_at_due = time + _PAUSE_SECONDS
            for identity in [identity for identity, due in self._due.items() if time >= due]:
                del self._due[identity]
                self._next_blocks.setdefault(identity, 0)

    async def _next_of_sweep(self) -> str | None:
        if self._sweep is None and self._wants_sweep:
            self._sweep = (identity async for page in self._files.inventory("") for identity, _ in page)
            self._wants_sweep = False
        if self._sweep and (identity := await anext(self._sweep, None)):
            return identity
        self._sweep = None
        return None
