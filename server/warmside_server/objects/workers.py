"""Uploads and removals that are under way, on record so that another server can clean up after this one."""

import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from warmside.errors import Error
from warmside_common.bounds import Bound
from warmside_common.tasks import Tasks
from warmside_server.origin.guarded import Origin
from warmside_server.postgres.objects import ObjectIndex

_RENEW_SECONDS = 5.0


class Workers:
    def __init__(self, index: ObjectIndex, origin: Origin, tasks: Tasks) -> None:
        self._index = index
        self._origin = origin
        self._tasks = tasks
        self._names: set[str] = set()
        self._under_way = Bound(64, "uploads and removals of objects")
        tasks.repeat(lambda: index.renew_workers(self._names) if self._names else None, _RENEW_SECONDS)

    @asynccontextmanager
    async def working(self, *, with_draft: bool) -> AsyncIterator[str]:
        with self._under_way:
            self._names.add(name := secrets.token_hex(16))
            try:
                await self._index.add_worker(name)
                yield name
            finally:
                self._names.remove(name)
                with suppress(Error):  # It then lapses, and is swept.
                    await self._tasks.finish(self._end(name, with_draft=with_draft))

    async def sweep(self) -> None:
        for name in await self._index.lapsed_workers():
            with suppress(Error):
                await self._end(name, with_draft=True)

    async def _end(self, name: str, *, with_draft: bool) -> None:
        if with_draft:
            await self._origin.remove_draft(name)
        await self._index.remove_worker(name)
