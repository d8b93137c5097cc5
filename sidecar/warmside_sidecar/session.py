"""One Link to one server, from its first heartbeat to its end, and the calls that travel beside it."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress
from typing import Protocol

import grpc

from warmside.errors import Overloaded
from warmside.v1 import link_pb2 as pb
from warmside.v1.files_pb2 import OrderRequest
from warmside.v1.link_pb2_grpc import LinkServiceStub
from warmside.v1.status_pb2 import HostStatus
from warmside.wire import status
from warmside.wire.address import HostPort
from warmside.wire.clock import now
from warmside.wire.credentials import Credentials
from warmside.wire.limits import MAX_LINK_REQUESTS
from warmside_common.rpc.outbox import Outbox
from warmside_common.rpc.remote import Remote

_FIRST_LEASE_SECONDS = 1.5
_GOODBYE_SECONDS = 1.0
_HEARTBEATS_PER_LEASE = 8


class Listener(Protocol):
    def on_lease(self, session: "Session", deadline: float) -> None: ...

    def on_changes(self, changes: Sequence[pb.Change]) -> None: ...

    def on_order(self, session: "Session", order_id: int, order: OrderRequest, /) -> None: ...

    def on_end(self, session: "Session") -> None:
        """No copy may be served under this session's lease from now on."""


class Session(Remote):
    def __init__(self, server: HostPort, credentials: Credentials, host: str, listener: Listener) -> None:
        super().__init__(str(server), credentials)
        self._host = host
        self.lease_seconds = 0.0
        self._listener = listener
        self._link_channel = credentials.channel(str(server))
        self._outbox: Outbox[pb.Up] = Outbox()
        self._pending: dict[int, tuple[asyncio.Future[pb.Down], bool]] = {}
        self._watchdog = asyncio.timeout(_FIRST_LEASE_SECONDS)
        self._heartbeat: asyncio.TimerHandle | None = None
        self._leaving = False
        self.was_refused = False

    @property
    def has_lapsed(self) -> bool:
        return bool(self.lease_seconds) and self._watchdog.expired()

    async def run(self) -> str:
        """Converse until the Link ends, and say why it did."""
        frames = (pb.LinkRequest(messages=frame) async for frame in self._outbox.frames())
        self._beat()
        try:
            async with self._watchdog:
                async for frame in LinkServiceStub(self._link_channel).Link(frames):
                    self._handle_frame(frame.messages)
            return "it is leaving" if self._leaving else "it ended the Link"
        except TimeoutError:
            return "the lease ran out" if self.lease_seconds else "it did not answer"
        except grpc.RpcError as error:
            self.was_refused = error.code() in (grpc.StatusCode.UNAUTHENTICATED, grpc.StatusCode.PERMISSION_DENIED)
            return error.details() or error.code().name
        finally:
            self._end()

    async def aclose(self) -> None:
        await self._link_channel.close()
        await self.hang_up(_GOODBYE_SECONDS if self._leaving else None)

    def leave(self) -> None:
        """Give up the lease. The goodbye follows the last reply, so that no write's outcome is lost."""
        if not self._leaving:
            self._leaving = True
            self._listener.on_end(self)
            self._say_goodbye_when_idle()

    def notify(self, notice: pb.EvictionNotice) -> None:
        self._outbox.put(pb.Up(notice=notice), len(notice.key), urgent=False)

    def report_status(self, host: HostStatus) -> None:
        self._outbox.put(pb.Up(status=host), urgent=False)

    def request(self, message: pb.Up) -> asyncio.Future[pb.Down]:
        if len(self._pending) >= MAX_LINK_REQUESTS:
            raise Overloaded(f"a sidecar has at most {MAX_LINK_REQUESTS:,} requests on their way to its server")
        reply: asyncio.Future[pb.Down] = asyncio.get_running_loop().create_future()
        self._pending[message.id] = reply, message.HasField("commit")
        self._outbox.put(message, message.ByteSize())
        return reply

    def report(self, order_id: int, report: pb.Report) -> None:
        self._outbox.put(pb.Up(id=order_id, report=report), report.ByteSize())

    def _handle_frame(self, messages: Sequence[pb.Down]) -> None:
        for message in messages:
            self._handle(message)
        if applied := [message.id for message in messages if message.HasField("invalidation")]:
            self._outbox.put(pb.Up(acknowledge=applied[-1]))  # It stands for all before it.

    def _handle(self, message: pb.Down) -> None:
        match message.WhichOneof("kind"):
            case "lease" if not self._leaving:
                deadline = message.lease.heartbeat_sent_at + message.lease.seconds
                self.lease_seconds = max(self.lease_seconds, message.lease.seconds)
                self._watchdog.reschedule(asyncio.get_running_loop().time() + deadline - now())
                self._listener.on_lease(self, deadline)
            case "invalidation":
                self._listener.on_changes(message.invalidation.changes)
            case "order":
                self._listener.on_order(self, message.id, message.order)
            case "dismiss":
                self.leave()
            case "fetched" | "committed" | "failure":
                reply, _ = self._pending.pop(message.id)
                with suppress(asyncio.InvalidStateError):
                    if message.HasField("failure"):
                        reply.set_exception(status.from_failure(message.failure))
                    else:
                        reply.set_result(message)
                self._say_goodbye_when_idle()

    def _beat(self) -> None:
        self._outbox.put(pb.Up(heartbeat=pb.Heartbeat(sent_at=now(), host=self._host)))
        interval = (self.lease_seconds or _FIRST_LEASE_SECONDS / 2) / _HEARTBEATS_PER_LEASE
        self._heartbeat = asyncio.get_running_loop().call_later(interval, self._beat)

    def _say_goodbye_when_idle(self) -> None:
        if self._leaving and not self._pending:
            self._outbox.put(pb.Up(goodbye=True))
            self._outbox.close()

    def _end(self) -> None:
        self._listener.on_end(self)
        self._outbox.close()
        if self._heartbeat:
            self._heartbeat.cancel()
        for reply, writing in self._pending.values():
            if not reply.done():
                reply.set_exception(self.lost(writing))
        self._pending.clear()
