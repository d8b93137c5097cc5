"""Follows the origin's reports of changes, and passes them to this server's sidecars. Each server has its own."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import aclosing

from warmside.errors import Error
from warmside.v1.link_pb2 import CHANGE_KIND_FILE_CHANGED, Change
from warmside_common.tasks import Tasks
from warmside_server.coherence.subscribers import Subscribers
from warmside_server.files.catalogue import Catalogue
from warmside_server.files.versions import Versions
from warmside_server.origin.adapter import MISSED, Adapter, Notice, Notices, is_own
from warmside_server.origin.guarded import Origin

log = logging.getLogger(__name__)

_GATHER_SECONDS = 0.05
_MAX_NAMES_AT_ONCE = 2000
_FIRST_RETRY_SECONDS, _LAST_RETRY_SECONDS = 0.5, 10.0
_UNWATCHED_SECONDS = 60.0


class NoticeRelay:
    def __init__(
        self, adapter: Adapter, origin: Origin, versions: Versions, catalogue: Catalogue, subscribers: Subscribers
    ) -> None:
        self._adapter = adapter
        self._origin = origin
        self._versions = versions
        self._catalogue = catalogue
        self._subscribers = subscribers
        self._running_watches: set[object] = set()
        self._unsent: set[str] = set()
        self._lookups_seen = 0

    def start(self, tasks: Tasks, *, watch: bool) -> None:
        tasks.repeat(self._cover_gaps, _UNWATCHED_SECONDS)
        for each in self._adapter.watches() if watch else ():
            tasks.start(self._follow(each))

    async def _follow(self, watch: Callable[[], Notices]) -> None:
        pause = _FIRST_RETRY_SECONDS
        while True:
            try:
                async with aclosing(watch()) as batches:
                    async for batch in batches:
                        self._running_watches.add(watch)
                        for notice in (notice for notice in batch if not is_own(notice.path)):
                            self._note(notice)
                        pause = _FIRST_RETRY_SECONDS
                        await asyncio.sleep(0)
            except (Error, TimeoutError) as error:
                log.debug("the origin reports no changes: %s", error)
            self._running_watches.discard(watch)
            await asyncio.sleep(pause)
            pause = min(2 * pause, _LAST_RETRY_SECONDS)

    def _cover_gaps(self) -> None:
        """Without notices, hosts check their copies again and again. An origin that nobody uses may sleep."""
        is_in_use, self._lookups_seen = self._catalogue.lookups > self._lookups_seen, self._catalogue.lookups
        if is_in_use and (self._adapter.misses_notices or not self._running_watches):
            self._note(MISSED)

    def _note(self, notice: Notice) -> None:
        identity = notice.path and self._origin.identity(notice.path)
        if identity:
            self._versions.note_notice(identity, may_hide=notice.may_hide)
        self._catalogue.forget(identity)
        if not self._unsent:
            asyncio.get_running_loop().call_later(_GATHER_SECONDS, self._send)
        self._unsent.add(identity if len(self._unsent) < _MAX_NAMES_AT_ONCE else "")

    def _send(self) -> None:
        changes = [Change(kind=CHANGE_KIND_FILE_CHANGED, name=name, noticed=True) for name in self._unsent]
        self._unsent = set()
        self._subscribers.notify(changes)
