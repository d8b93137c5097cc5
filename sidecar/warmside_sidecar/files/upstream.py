"""Reads the origin through the server, in windows that share one memory budget."""

import asyncio
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing

from warmside.errors import Conflict, PathUnavailable, Unavailable
from warmside.v1.files_pb2 import FileInfo, ReadRequest
from warmside.v1.media_link_pb2 import ConfirmCopyRequest
from warmside.wire.clock import now
from warmside.wire.limits import BLOCK_BYTES, MIB
from warmside.wire.methods import media_link as rpc
from warmside_common.services.files import checked_pieces
from warmside_common.tasks import wait_for_event
from warmside_sidecar.link.uplink import Link

_MIN_WINDOW = MIB // 4
_SHARED_WINDOW = 24 * MIB
"""The bytes in flight beyond each reader's minimum window. A paused viewer keeps its share in memory."""
_COPY_WINDOW = 4 * MIB
_PREFETCH_BYTES = 8 * MIB
_BLOCK_SECONDS = 150.0
"""Longer than any --origin-timeout. A dead server is noticed sooner, by the Link."""
_RESUME_SECONDS = 5.0
_RETRY_SECONDS = 0.2
_COPY_YIELDS_SECONDS = 0.1


class Upstream:
    def __init__(self, uplink: Link) -> None:
        self._link = uplink
        self._spare_window = _SHARED_WINDOW
        self._viewers_waiting = 0
        self._no_viewer_waits = asyncio.Event()
        self._no_viewer_waits.set()
        self.on_changed: Callable[[str], object] = lambda identity: None
        self.bytes_per_second = 50e6
        """The average rate of recent copies."""

    async def for_viewer(
        self, file: FileInfo, start: int, end: int, ahead: int, so_far: int
    ) -> AsyncGenerator[memoryview, None]:
        """Read the first window of a range.

        Windows grow with the bytes read `so_far`, because players hang up at each seek.
        """
        extra = max(0, min(end - start, 2 * so_far, self._spare_window // 2) - _MIN_WINDOW)
        grain = BLOCK_BYTES if extra >= BLOCK_BYTES else _MIN_WINDOW
        stop = min(end, (start + _MIN_WINDOW + extra) // grain * grain)
        request = ReadRequest(
            path=file.path, pinned=file, read_ahead=min(end - stop + ahead, 2 * (so_far + stop - start))
        )
        self._spare_window -= extra
        try:
            async with aclosing(self._fetch(request, start, stop, may_resume=so_far > 0)) as pieces:
                while data := await self._awaited_by_viewer(pieces):
                    yield data
        finally:
            self._spare_window += extra

    async def for_copy(self, file: FileInfo, start: int, end: int) -> AsyncGenerator[memoryview, None]:
        """Read whole blocks for a copy. It pauses between windows while viewers wait for the origin."""
        for first in range(start, end, _COPY_WINDOW):
            began, stop = now(), min(end, first + _COPY_WINDOW)
            if self._viewers_waiting:
                await wait_for_event(self._no_viewer_waits, _COPY_YIELDS_SECONDS)
            request = ReadRequest(path=file.path, pinned=file, background=True)
            async with aclosing(self._fetch(request, first, stop, may_resume=True)) as blocks:
                async for block in blocks:
                    yield block
            if stop - first == _COPY_WINDOW:
                self.bytes_per_second += (_COPY_WINDOW / (now() - began) - self.bytes_per_second) / 8

    async def prefetch(self, file: FileInfo) -> None:
        """Make the server read the start of a file into its memory. Only one byte is sent here."""
        request = ReadRequest(path=file.path, pinned=file, read_ahead=_PREFETCH_BYTES)
        async with aclosing(self._fetch(request, 0, min(1, file.size), may_resume=False)) as pieces:
            async for _ in pieces:
                pass

    async def confirm_copy(self, file: FileInfo, *, look_for_twins: bool) -> bool:
        """Raise Conflict if the file is being written. Returns whether it is known to have no twin."""
        request, give_up_at = ConfirmCopyRequest(file=file, look_for_twins=look_for_twins), now() + _RESUME_SECONDS
        while True:
            try:
                return bool((await self._link.call(rpc.CONFIRM_COPY, request)).has_no_twin)
            except Conflict:
                self.on_changed(file.identity)
                raise
            except Unavailable:
                if now() >= give_up_at:
                    raise
            await asyncio.sleep(_RETRY_SECONDS)

    async def _awaited_by_viewer(self, pieces: AsyncGenerator[memoryview, None]) -> memoryview | None:
        self._viewers_waiting += 1
        self._no_viewer_waits.clear()
        try:
            return await anext(pieces, None)
        finally:
            self._viewers_waiting -= 1
            if not self._viewers_waiting:
                self._no_viewer_waits.set()

    async def _fetch(
        self, request: ReadRequest, start: int, end: int, *, may_resume: bool
    ) -> AsyncGenerator[memoryview, None]:
        """Once a file has started, it waits through a failover or a restart of the NAS."""
        give_up_at = None
        while start < end:
            request.offset, request.length, asked = start, end - start, now()
            try:
                async with aclosing(checked_pieces(await self._link.session(), request, _BLOCK_SECONDS)) as pieces:
                    async for data in pieces:
                        start, give_up_at, may_resume = start + len(data), None, True
                        yield data
            except Conflict:
                self.on_changed(request.pinned.identity)
                raise
            except Unavailable as error:
                # A path that is stuck has already had its time.
                give_up_at = give_up_at or (asked if isinstance(error, PathUnavailable) else now()) + _RESUME_SECONDS
                if not may_resume or now() >= give_up_at:
                    raise
                await asyncio.sleep(_RETRY_SECONDS)
