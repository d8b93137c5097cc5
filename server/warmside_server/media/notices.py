"""Follows the origin's reports of changes, and passes them to this server's sidecars. Each server has its own."""

import asyncio
import logging
from contextlib import aclosing

from warmside.errors import Error
from warmside.v1.link_pb2 import CHANGE_KIND_FILE_CHANGED, Change
from warmside_common.tasks import Tasks
from warmside_server.coherence.subscribers import Subscribers
from warmside_server.media.catalogue import Catalogue
from warmside_server.media.versions import Versions
from warmside_server.origin.adapter import MISSED, Adapter
from warmside_server.origin.guarded import Origin, is_own

log = logging.getLogger(__name__)

_GATHER_SECONDS = 0.05
_MAX_NAMES_AT_ONCE = 2000
_FIRST_RETRY_SECONDS, _LAST_RETRY_SECONDS = 0.5, 10.0
_UNWATCHED_SECONDS = 60.0


class Notices:
    def __init__(
        self, adapter: Adapter, origin: Origin, versions: Versions, catalogue: Catalogue, subscribers: Subscribers
    ) -> None:
        self._adapter = adapter
        self._origin = origin
        self._versions = versions
        self._catalogue = catalogue
        self._subscribers = subscribers
        self._is_watching = False
        self._unsent: set[str] = set()
        self._lookups_seen = 0

    def start(self, tasks: Tasks, *, watch: bool) -> None:
        tasks.repeat(self._cover_gaps, _UNWATCHED_SECONDS)
        if watch:
            tasks.start(self._follow())

    async def _follow(self) -> None:
        pause = _FIRST_RETRY_SECONDS
        while True:
            try:
                async with aclosing(self._adapter.notices()) as notices:
                    async for changed in notices:
                        self._is_watching = True
                        for path in (path for path in changed if not is_own(path)):
                            self._note(path)
                        pause = _FIRST_RETRY_SECONDS
                        await asyncio.sleep(0)
            except (Error, TimeoutError) as error:
                log.debug("the origin reports no changes: %s", error)
            self._is_watching = False
            await asyncio.sleep(pause)
            pause = min(2 * pause, _LAST_RETRY_SECONDS)

    def _cover_gaps(self) -> None:
        """Without notices, hosts check their copies again and again. An origin that nobody uses may sleep."""
        is_in_use, self._lookups_seen = self._catalogue.lookups > self._lookups_seen, self._catalogue.lookups
        if is_in_use and (self._adapter.misses_notices or not self._is_watching):
            self._note(MISSED)

    def _note(self, path: str) -> None:
        identity = path and self._origin.identity(path)
        if identity:
            self._versions.note_notice(identity)
        self._catalogue.forget(identity)
        if not self._unsent:
            asyncio.get_running_loop().call_later(_GATHER_SECONDS, self._send)
        self._unsent.add(identity if len(self._unsent) < _MAX_NAMES_AT_ONCE else MISSED)

    def _send(self) -> None:
        changes = [Change(kind=CHANGE_KIND_FILE_CHANGED, name=name, noticed=True) for name in self._unsent]
        self._unsent = set()
        self._subscribers.notify(changes)
