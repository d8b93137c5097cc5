"""Both ends of the stream on which one server sends its invalidations to another."""

import asyncio
import itertools
import logging
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Sequence
from contextlib import aclosing, suppress
from functools import partial
from typing import NamedTuple

from warmside.errors import Error, Unavailable
from warmside.v1 import peers_pb2 as pb
from warmside.v1.link_pb2 import Change
from warmside.wire.credentials import Credentials
from warmside.wire.methods import peers as rpc
from warmside_common import masks
from warmside_common.rpc.outbox import Outbox
from warmside_common.rpc.remote import Remote
from warmside_common.tasks import Tasks, resolve
from warmside_server.coherence.delays import Delays
from warmside_server.coherence.subscribers import ANYTHING, Subscribers
from warmside_server.stores.fleet import Member

log = logging.getLogger(__name__)

_RECONNECT_SECONDS = 0.1
_MAX_UNSENT_HINTS = 10_000


OnProgress = Callable[[int], object]


class _Awaited(NamedTuple):
    announcement: pb.Announcement
    acknowledged: asyncio.Future[None]
    on_progress: OnProgress | None
    sent: float


class _Peer:
    """Delivers announcements to one server, and reconnects as often as needed."""

    def __init__(self, member: Member, credentials: Credentials, tasks: Tasks, delays: Delays) -> None:
        self._member = member
        self._delays = delays
        self._credentials = credentials
        self._ids = itertools.count(1)
        self._unacknowledged: dict[int, _Awaited] = {}
        self._catch_all = 0
        self._failure = "it is silent"
        self._outbox: Outbox[pb.Announcement] = Outbox()
        self._hang_up: Callable[[], object] = lambda: None
        self._tasks = tasks
        self.remote = Remote(member.address, credentials)
        self._task = tasks.start(self._deliver())

    def notify(
        self, changes: Sequence[Change], policy_revision: int, on_progress: OnProgress | None = None
    ) -> asyncio.Future[None]:
        announcement = pb.Announcement(id=next(self._ids), changes=changes, policy_revision=policy_revision)
        acknowledged: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        acknowledged.add_done_callback(partial(self._if_abandoned, announcement))
        self._unacknowledged[announcement.id] = _Awaited(announcement, acknowledged, on_progress, self._delays.time())
        self._outbox.put(announcement, announcement.ByteSize())
        return acknowledged

    def hint(self, changes: Sequence[Change]) -> None:
        if len(self._outbox) < _MAX_UNSENT_HINTS:
            self._outbox.put(pb.Announcement(changes=changes))

    def release(self) -> None:
        """The server has left the roster, so neither it nor its sidecars serve anything."""
        self._task.cancel()
        self._tasks.start(self.remote.aclose())
        for announcement_id in list(self._unacknowledged):
            self._on_acknowledged(pb.Acknowledgement(id=announcement_id))

    def _if_abandoned(self, announcement: pb.Announcement, acknowledged: asyncio.Future[None]) -> None:
        """Replace the announcement of a write that timed out. One ANYTHING covers any number of such writes."""
        if acknowledged.cancelled() and announcement.id in self._unacknowledged:
            del self._unacknowledged[announcement.id]
            if not self._unacknowledged.pop(self._catch_all, None):
                log.warning(
                    "the server at %s holds a lease but does not answer: %s", self._member.address, self._failure
                )
            self.notify([ANYTHING], announcement.policy_revision)
            self._catch_all = next(reversed(self._unacknowledged))
            self._hang_up()

    async def _deliver(self) -> None:
        while True:
            self._outbox = outbox = Outbox[pb.Announcement]()
            for announcement, *_ in self._unacknowledged.values():
                outbox.put(announcement, announcement.ByteSize())
            listener = asyncio.create_task(self._duplex(outbox))
            self._hang_up = listener.cancel
            try:
                await asyncio.wait([listener])
            finally:
                listener.cancel()
                outbox.close()
            await asyncio.sleep(_RECONNECT_SECONDS)

    async def _duplex(self, outbox: Outbox[pb.Announcement]) -> None:
        server_id = self._member.id
        frames = (pb.AnnounceRequest(server_id=server_id, announcements=frame) async for frame in outbox.frames())
        with suppress(Error):  # A credentials file is being replaced.
            async with aclosing(Remote(self._member.address, self._credentials)) as remote:
                try:
                    async with aclosing(remote.duplex(rpc.ANNOUNCE, frames, writing=False)) as responses:
                        async for response in responses:
                            for acknowledgement in response.acknowledgements:
                                self._on_acknowledged(acknowledgement)
                except Error as error:
                    self._failure = str(error)

    def _on_acknowledged(self, acknowledgement: pb.Acknowledgement) -> None:
        if awaited := self._unacknowledged.get(acknowledgement.id):
            if awaited.on_progress:
                awaited.on_progress(masks.decode(acknowledgement.pending))
            if not acknowledgement.pending:
                del self._unacknowledged[acknowledgement.id]
                self._delays.note_server(self._member.address, awaited.sent, acknowledgement)
                resolve(awaited.acknowledged, None)


class Peers:
    """The other servers of the roster."""

    def __init__(self, credentials: Credentials, tasks: Tasks, delays: Delays) -> None:
        self.credentials = credentials
        self._delays = delays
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
                self._peers[member.id] = _Peer(member, self.credentials, self._tasks, self._delays)

    def notify(
        self, changes: Sequence[Change], policy_revision: int, new_listener: Callable[[], OnProgress | None]
    ) -> list[asyncio.Future[None]]:
        return [peer.notify(changes, policy_revision, new_listener()) for peer in self._peers.values()]

    def hint(self, changes: Sequence[Change]) -> None:
        """Send changes that only save time. They are not acknowledged, and may be lost."""
        for peer in self._peers.values():
            peer.hint(changes)


class PeerService:
    def __init__(
        self,
        server_id: str,
        subscribers: Subscribers,
        catch_up: Callable[[int], Awaitable[None]],
        grant: Callable[[pb.GrantGraceRequest], bool],
        on_farewell: Callable[[pb.FarewellRequest], None],
        witness_writes: Callable[[], Awaitable[None]],
    ) -> None:
        self._grant = grant
        self._on_farewell = on_farewell
        self._witness_writes = witness_writes
        self._server_id = server_id
        self._subscribers = subscribers
        self._catch_up = catch_up

    async def GrantGrace(self, request: pb.GrantGraceRequest) -> pb.GrantGraceResponse:
        return pb.GrantGraceResponse(granted=self._grant(request))

    async def Farewell(self, request: pb.FarewellRequest) -> pb.FarewellResponse:
        if request.server_id != self._server_id:
            raise Unavailable("that server is no longer at this address")
        self._on_farewell(request)
        return pb.FarewellResponse()

    async def Announce(self, frames: AsyncIterator[pb.AnnounceRequest]) -> AsyncGenerator[pb.AnnounceResponse, None]:
        acknowledged: Outbox[pb.Acknowledgement] = Outbox()
        listener = asyncio.create_task(self._listen(frames, acknowledged))
        try:
            async for frame in acknowledged.frames():
                yield pb.AnnounceResponse(acknowledgements=frame)
            await listener
        finally:
            listener.cancel()

    async def _listen(
        self, frames: AsyncIterator[pb.AnnounceRequest], acknowledged: Outbox[pb.Acknowledgement]
    ) -> None:
        delays = self._subscribers.directory.delays

        def acknowledge(announcement_id: int, received: float, pending: int) -> None:
            acknowledgement = pb.Acknowledgement(id=announcement_id, pending=masks.encode(pending))
            if not pending:
                delays.explain(acknowledgement, received)
            acknowledged.put(acknowledgement)

        try:
            async for frame in frames:
                if frame.server_id != self._server_id:
                    raise Unavailable("that server is no longer at this address")
                await self._witness_writes()
                for announcement in frame.announcements:
                    await self._catch_up(announcement.policy_revision)
                    on_progress = partial(acknowledge, announcement.id, delays.time())
                    self._subscribers.notify(announcement.changes, None, on_progress)
        finally:
            acknowledged.close()
