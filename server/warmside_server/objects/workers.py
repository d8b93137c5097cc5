"""Records the uploads and removals in flight, so that another server can clean up if this one dies."""

import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from warmside.errors import Error
from warmside_common.admission import Bound
from warmside_common.tasks import Tasks
from warmside_server.origin.guarded import Origin
from warmside_server.stores.postgres.objects import ObjectIndex

_RENEW_SECONDS = 5.0


class Workers:
    def __init__(self, index: ObjectIndex, origin: Origin, tasks: Tasks) -> None:
        self._index = index
        self._origin = origin
        self._tasks = tasks
        self._names: set[str] = set()
        self._in_flight = Bound(64, "uploads and removals of objects")
        tasks.repeat(lambda: index.renew_workers(self._names) if self._names else None, _RENEW_SECONDS)

    @asynccontextmanager
    async def working(self, *, with_draft: bool) -> AsyncIterator[str]:
        with self._in_flight:
            self._names.add(name := secrets.token_hex(16))
            try:
                await self._index.add_worker(name)
                yield name
            finally:
                self._names.remove(name)
                with suppress(Error):  # The worker then expires, and is swept.
                    await self._tasks.finish(self._end(name, with_draft=with_draft))

    async def sweep(self) -> None:
        for name in await self._index.lapsed_workers():
            with suppress(Error):
                await self._end(name, with_draft=True)

    async def _end(self, name: str, *, with_draft: bool) -> None:
        if with_draft:
            await self._origin.remove_draft(name)
        await self._index.remove_worker(name)
