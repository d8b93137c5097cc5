"""Reads blocks from the origin ahead of viewers, and caches them briefly, so that hosts share each read."""

import asyncio
import hashlib
from collections.abc import AsyncGenerator, Callable, Sequence
from contextlib import suppress

from cachetools import TTLCache

from warmside.errors import Conflict, Damaged, NotFound
from warmside.v1.files_pb2 import FileInfo
from warmside.v1.link_pb2 import CHANGE_KIND_FILE_CHANGED, Change
from warmside.wire import paths
from warmside.wire.clock import now
from warmside.wire.limits import BLOCK_BYTES
from warmside_common.tasks import Tasks
from warmside_server.origin.adapter import Buffer
from warmside_server.origin.guarded import Origin
from warmside_server.stores.postgres.objects import ObjectIndex

_KEPT_BLOCKS = 192
_KEPT_SECONDS = 30.0
"""Long enough for a player to reach the segments that were fetched ahead."""
_RUN_BLOCKS = 8
_TURN_SECONDS = 1.0
_AHEAD_BLOCKS = 16
_MAX_RUNS_FOR_READ_AHEAD = 6

Name = tuple[str, str, str, int, int]
Run = asyncio.Task[dict[int, memoryview]]


def _name(file: FileInfo, number: int) -> Name:
    return paths.shared_identity(file.identity), file.version, file.sha256, file.size, number


class Blocks:
    def __init__(self, origin: Origin, index: ObjectIndex, on_changed: Callable[[str], object], tasks: Tasks) -> None:
        self._origin = origin
        self._index = index
        self._on_changed = on_changed
        self._tasks = tasks
        self._kept: TTLCache[Name, memoryview] = TTLCache(_KEPT_BLOCKS, _KEPT_SECONDS, now)
        self._coming: dict[Name, Run] = {}
        self._runs = 0
        self._background_lock = asyncio.Lock()
        tasks.repeat(self._free_expired, _KEPT_SECONDS)

    def on_changes(self, changes: Sequence[Change]) -> None:
        """After a notice, the same version may have other bytes."""
        noticed = {change.name for change in changes if change.kind == CHANGE_KIND_FILE_CHANGED and change.noticed}
        for blocks in (self._kept, self._coming) if noticed else ():
            for name in [name for name in blocks if name[0] in noticed]:
                blocks.pop(name, None)

    async def read(
        self, file: FileInfo, start: int, end: int, read_ahead: int, *, background: bool
    ) -> AsyncGenerator[memoryview, None]:
        horizon = -(-min(file.size, end + read_ahead) // BLOCK_BYTES)
        while start < end:
            number, within = divmod(start, BLOCK_BYTES)
            if background:
                block = await self._block_for_copy(file, number, horizon)
            else:
                block = await self._block(file, number, horizon, ahead=True)
            piece = block[within : within + end - start]
            start += len(piece)
            yield piece

    async def _block_for_copy(self, file: FileInfo, number: int, horizon: int) -> memoryview:
        """All copies together use one origin read at a time, but a file that is stuck loses its turn."""
        async with self._background_lock:
            with suppress(TimeoutError):
                async with asyncio.timeout(_TURN_SECONDS):
                    return await self._block(file, number, horizon, ahead=False)
        return await self._block(file, number, horizon, ahead=False)

    async def _block(self, file: FileInfo, number: int, horizon: int, *, ahead: bool) -> memoryview:
        name = _name(file, number)
        source = self._kept.get(name) or self._coming.get(name) or self._start_run(file, number, horizon)
        for later in range(number + 1, min(horizon, number + _AHEAD_BLOCKS + 1) if ahead and not file.changing else 0):
            # Under load, reading ahead would only push out blocks before they are read.
            if self._runs < _MAX_RUNS_FOR_READ_AHEAD and self._is_missing(file, later):
                self._start_run(file, later, horizon)
        return source if isinstance(source, memoryview) else (await asyncio.shield(source))[number]

    def _free_expired(self) -> None:
        self._kept.expire()

    def _is_missing(self, file: FileInfo, number: int) -> bool:
        return _name(file, number) not in self._coming and self._kept.get(_name(file, number)) is None

    def _start_run(self, file: FileInfo, first: int, horizon: int) -> Run:
        longest = _RUN_BLOCKS if self._runs < _MAX_RUNS_FOR_READ_AHEAD and not file.changing else 1
        last = first + 1
        while last < min(horizon, first + longest) and self._is_missing(file, last):
            last += 1
        run = self._tasks.start(self._fetch(file, range(first, last)))
        self._coming.update((_name(file, number), run) for number in range(first, last))
        self._runs += 1
        return run

    async def _fetch(self, file: FileInfo, numbers: range) -> dict[int, memoryview]:
        try:
            data = memoryview(await self._read_checked(file, numbers))
        except Conflict:
            self._on_changed(file.identity)
            raise
        finally:
            self._runs -= 1
            own = [number for number in numbers if self._coming.get(_name(file, number)) is asyncio.current_task()]
            for number in own:
                del self._coming[_name(file, number)]
        blocks = {number: data[place * BLOCK_BYTES :][:BLOCK_BYTES] for place, number in enumerate(numbers)}
        for number in own if not file.changing else ():
            self._kept[_name(file, number)] = blocks[number]
        return blocks

    async def _read_checked(self, file: FileInfo, blocks: range) -> Buffer:
        """It checks a plain file by its version, and an object by its digests."""
        start, end = blocks.start * BLOCK_BYTES, min(file.size, blocks.stop * BLOCK_BYTES)
        if not file.sha256:
            return await self._origin.read(file, start, end)
        try:
            data = await self._origin.read_any(file.path, start, end)
        except NotFound:
            data = b""
        expected = await self._index.digests(file, blocks)
        if expected is None or not data:
            raise Conflict(f"{file.path!r} was removed while it was being read")
        if await asyncio.to_thread(_block_digests, memoryview(data)) != expected:
            raise Damaged(f"{file.path!r} has changed at the origin: it no longer has the SHA-256 in the index")
        return data


def _block_digests(data: memoryview) -> bytes:
    return b"".join(hashlib.sha256(data[at : at + BLOCK_BYTES]).digest() for at in range(0, len(data), BLOCK_BYTES))
