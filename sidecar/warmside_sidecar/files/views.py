"""Reports views to the server in batches, after the callers have their answers. A batch that fails is lost."""

import asyncio
from collections import Counter
from collections.abc import Callable
from contextlib import suppress

from warmside.errors import Error
from warmside.v1.files_pb2 import FileInfo, FileStatus
from warmside.v1.media_link_pb2 import CountViewsRequest, ViewCount
from warmside.wire.limits import MAX_BATCH_KEYS
from warmside.wire.methods import media_link as rpc
from warmside_common.tasks import Tasks
from warmside_sidecar.link.uplink import Link

_GATHER_SECONDS = 1.0
_CATCH_UP_SECONDS = 0.2


class ViewBatch:
    def __init__(self, uplink: Link, on_total: Callable[[str, FileStatus], object], tasks: Tasks) -> None:
        self._link = uplink
        self._on_total = on_total
        self._tasks = tasks
        self._unsent: Counter[tuple[str, str]] = Counter()
        """By path and identity."""
        self._in_flight = self._unsent.copy()
        self._sending = asyncio.Lock()

    @property
    def has_room(self) -> bool:
        return len(self._unsent) < MAX_BATCH_KEYS

    def add(self, file: FileInfo) -> None:
        if not self._unsent:
            self._tasks.start(self._send_soon())
        self._unsent[file.path, file.identity] += 1

    def forget(self, identity: str) -> None:
        """A deleted file starts again with no views."""
        for name in [name for name in self._unsent if name[1] == identity]:
            del self._unsent[name]

    async def flush_if_has(self, path: str) -> None:
        """Let the server's count catch up with this host's views of the path. Files must play while Redis is slow."""
        if any(name[0] == path for batch in (self._unsent, self._in_flight) for name in batch):
            await asyncio.wait([self._tasks.start(self.flush())], timeout=_CATCH_UP_SECONDS)

    async def flush(self) -> None:
        async with self._sending:
            batch = self._in_flight = self._unsent
            self._unsent = Counter()
            counts = [ViewCount(path=path, identity=identity, views=views) for (path, identity), views in batch.items()]
            if counts:
                with suppress(Error):
                    await self._send(counts)
            self._in_flight = Counter()

    async def _send_soon(self) -> None:
        await asyncio.sleep(_GATHER_SECONDS)
        await self.flush()

    async def _send(self, counts: list[ViewCount]) -> None:
        response = await self._link.call(rpc.COUNT_VIEWS, CountViewsRequest(counts=counts))
        for count, total in zip(counts, response.totals, strict=True):
            total.views += self._unsent[count.path, count.identity]
            self._on_total(count.path, total)
