"""Both ends of the stream on which a server tells its writes to another."""

import asyncio
import itertools
import logging
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Sequence
from contextlib import aclosing, suppress
from functools import partial

from warmside.errors import Error, Unavailable
from warmside.v1 import peers_pb2 as pb
from warmside.v1.link_pb2 import Change
from warmside.wire.credentials import Credentials
from warmside.wire.methods import peers as rpc
from warmside_common.rpc.outbox import Outbox
from warmside_common.rpc.remote import Remote
from warmside_common.tasks import Tasks, resolve
from warmside_server.coherence.audience import ANYTHING, Audience
from warmside_server.coherence.roster import Member

log = logging.getLogger(__name__)

_RECONNECT_SECONDS = 0.1
_MOST_UNSENT_HINTS = 10_000


class _Peer:
    """Delivers announcements to one server, through any number of broken streams."""

    def __init__(self, member: Member, credentials: Credentials, tasks: Tasks) -> None:
        self._member = member
        self._credentials = credentials
        self._ids = itertools.count(1)
        self._unheard: dict[int, tuple[pb.Announcement, asyncio.Future[None]]] = {}
        self._catch_all = 0
        self._trouble = "it is silent"
        self._outbox: Outbox[pb.Announcement] = Outbox()
        self._hang_up: Callable[[], object] = lambda: None
        self._tasks = tasks
        self.remote = Remote(member.address, credentials)
        self._task = tasks.start(self._deliver())

    def tell(self, changes: Sequence[Change], policy_revision: int) -> asyncio.Future[None]:
        announcement = pb.Announcement(id=next(self._ids), changes=changes, policy_revision=policy_revision)
        heard: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        heard.add_done_callback(partial(self._if_abandoned, announcement))
        self._unheard[announcement.id] = announcement, heard
        self._outbox.put(announcement, announcement.ByteSize())
        return heard

    def hint(self, changes: Sequence[Change]) -> None:
        if len(self._outbox) < _MOST_UNSENT_HINTS:
            self._outbox.put(pb.Announcement(changes=changes))

    def release(self) -> None:
        """The server has left the roster, so neither it nor its sidecars serve anything."""
        self._task.cancel()
        self._tasks.start(self.remote.aclose())
        for _, heard in self._unheard.values():
            resolve(heard, None)
        self._unheard.clear()

    def _if_abandoned(self, announcement: pb.Announcement, heard: asyncio.Future[None]) -> None:
        """A write gave up, but its change must still arrive. One catch-all stands for any number of them."""
        if heard.cancelled() and announcement.id in self._unheard:
            del self._unheard[announcement.id]
            if not self._unheard.pop(self._catch_all, None):
                log.warning(
                    "the server at %s holds a lease but does not answer: %s", self._member.address, self._trouble
                )
            self.tell([ANYTHING], announcement.policy_revision)
            self._catch_all = next(reversed(self._unheard))
            self._hang_up()

    async def _deliver(self) -> None:
        while True:
            self._outbox = outbox = Outbox[pb.Announcement]()
            for announcement, _ in self._unheard.values():
                outbox.put(announcement, announcement.ByteSize())
            listener = asyncio.create_task(self._converse(outbox))
            self._hang_up = listener.cancel
            try:
                await asyncio.wait([listener])
            finally:
                listener.cancel()
                outbox.close()
            await asyncio.sleep(_RECONNECT_SECONDS)

    async def _converse(self, outbox: Outbox[pb.Announcement]) -> None:
        server_id = self._member.id
        frames = (pb.AnnounceRequest(server_id=server_id, announcements=frame) async for frame in outbox.frames())
        with suppress(Error):  # A file of the credentials is being replaced.
            async with aclosing(Remote(self._member.address, self._credentials)) as remote:
                try:
                    async with aclosing(remote.converse(rpc.ANNOUNCE, frames, writing=False)) as responses:
                        async for response in responses:
                            self._note_heard(response.ids)
                except Error as error:
                    self._trouble = str(error)

    def _note_heard(self, announcement_ids: Sequence[int]) -> None:
        for announcement_id in announcement_ids:
            if waiting := self._unheard.pop(announcement_id, None):
                resolve(waiting[1], None)


class Peers:
    """The other servers of the roster."""

    def __init__(self, credentials: Credentials, tasks: Tasks) -> None:
        self.credentials = credentials
        self._tasks = tasks
        self._peers: dict[str, _Peer] = {}

    @property
    def ids(self) -> list[str]:
        return list(self._peers)

    def remote(self, server_id: str) -> Remote:
        return self._peers[server_id].remote

    def follow(self, members: Sequence[Member]) -> None:
        for gone in self._peers.keys() - {member.id for member in members}:
            self._peers.pop(gone).release()
        for member in members:
            if member.id not in self._peers:
                self._peers[member.id] = _Peer(member, self.credentials, self._tasks)

    def tell(self, changes: Sequence[Change], policy_revision: int) -> list[asyncio.Future[None]]:
        return [peer.tell(changes, policy_revision) for peer in self._peers.values()]

    def hint(self, changes: Sequence[Change]) -> None:
        """For news that only saves time. Nobody waits for it, and it may be lost."""
        for peer in self._peers.values():
            peer.hint(changes)


class PeerService:
    def __init__(self, server_id: str, audience: Audience, catch_up: Callable[[int], Awaitable[None]]) -> None:
        self._server_id = server_id
        self._audience = audience
        self._catch_up = catch_up

    async def Announce(self, frames: AsyncIterator[pb.AnnounceRequest]) -> AsyncGenerator[pb.AnnounceResponse, None]:
        heard: Outbox[int] = Outbox()
        listener = asyncio.create_task(self._listen(frames, heard))
        try:
            async for ids in heard.frames():
                yield pb.AnnounceResponse(ids=ids)
            await listener
        finally:
            listener.cancel()

    async def _listen(self, frames: AsyncIterator[pb.AnnounceRequest], heard: Outbox[int]) -> None:
        def acknowledge(announcement_id: int, _: object) -> None:
            heard.put(announcement_id)

        try:
            async for frame in frames:
                if frame.server_id != self._server_id:
                    raise Unavailable("that server is no longer at this address")
                for announcement in frame.announcements:
                    await self._catch_up(announcement.policy_revision)
                    told = self._audience.tell(announcement.changes)
                    told.add_done_callback(partial(acknowledge, announcement.id))
        finally:
            heard.close()
