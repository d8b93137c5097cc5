"""One Link to one server, from its first heartbeat to its end, and the calls that travel beside it."""

import asyncio
import itertools
from collections.abc import Awaitable, Callable, Sequence
from contextlib import aclosing
from typing import Any, Protocol

from warmside.errors import Error, Overloaded, Unavailable
from warmside.v1 import link_pb2 as pb
from warmside.v1.files_pb2 import OrderRequest
from warmside.v1.status_pb2 import HostStatus
from warmside.wire.address import HostPort
from warmside.wire.clock import now
from warmside.wire.credentials import Credentials
from warmside.wire.limits import KEYS_WORTH_A_CALL, MAX_LINK_BYTES, MAX_LINK_REQUESTS, MIB
from warmside.wire.method import Request, Response, Unary
from warmside.wire.methods import link as rpc
from warmside.wire.status import Code, RpcError
from warmside.wire.transport.aio import Channel, Stream
from warmside_common.admission import Bound
from warmside_common.process.lifecycle import DRAIN_SECONDS
from warmside_common.rpc.deferred import Deferred
from warmside_common.rpc.failures import error_of
from warmside_common.rpc.link_version import LINK_VERSION, check_link_versions
from warmside_common.rpc.remote import Remote
from warmside_common.tasks import Tasks
from warmside_sidecar.link.window import SendWindow

_FIRST_LEASE_SECONDS = 1.5
_HEARTBEATS_PER_LEASE = 8
_MAX_FRAME_BYTES = MIB
_MAX_FRAME_WEIGHT = 16
"""The server can then work on one frame while the sidecar fills the next."""
_MAX_WAITING_MESSAGES = 256
_MAX_REQUESTS_BESIDE_A_CALL = MAX_LINK_REQUESTS // 4
"""Beyond this, calls go off the Link, so that a slow Postgres cannot fill it."""
_EPSILON_SECONDS = 1e-9
_REPLIES = frozenset(("fetched", "committed", "result", "failure"))

_request_ids = itertools.count(1)
"""Request ids also name registrations, which are compared across sessions."""

OnReply = Callable[[pb.Down | Error], object]


class Listener(Protocol):
    def on_lease(self, session: "Session", deadline: float) -> None: ...

    def on_changes(self, changes: Sequence[pb.Change]) -> None: ...

    def on_order(self, session: "Session", order_id: int, order: OrderRequest, /) -> None: ...

    def on_end(self, session: "Session") -> None:
        """No copy may be served under this session's lease from now on."""


class Session(Remote):
    def __init__(
        self, server: HostPort, credentials: Credentials, host: str, listener: Listener, ip: str | None = None
    ) -> None:
        super().__init__(str(server), credentials, ip)
        self.on_redirect: Callable[[Sequence[str]], object] = lambda server_ids: None
        self.lease_seconds = 0.0
        self.was_refused = False
        self._host = host
        self._listener = listener
        self._loop = asyncio.get_running_loop()
        self._stream: Stream[pb.LinkRequest, pb.LinkResponse] | None = None
        self._frame, self._is_flush_due = pb.LinkRequest(), False
        self._frame_weight = self._frame_bytes = 0
        self._window = SendWindow()
        self._pending: dict[int, tuple[OnReply, bool, int, int]] = {}
        self.bound = Bound(MAX_LINK_REQUESTS, "requests on their way to the server")
        self._pending_weight = 0
        self._calls_off_link = Tasks()
        self._watchdog = asyncio.timeout(_FIRST_LEASE_SECONDS)
        self._heartbeat: asyncio.TimerHandle | None = None
        self._leaving = False

    @property
    def has_lapsed(self) -> bool:
        return bool(self.lease_seconds) and self._watchdog.expired()

    async def run(self) -> str:
        """Run the Link until it ends, and return the reason."""
        async with aclosing(Channel(self.endpoint, has_heartbeats=True)) as channel:
            try:
                async with self._watchdog:
                    stream = self._stream = await channel.stream(
                        rpc.LINK, None, connect_by=now() + _FIRST_LEASE_SECONDS
                    )
                    self._beat()
                    self._say_goodbye_when_idle()
                    await stream.deliver(self._handle_frame)
                return "it is leaving" if self._leaving else "it ended the Link"
            except TimeoutError:
                return "the lease ran out" if self.lease_seconds else "it did not answer"
            except RpcError as error:
                self.was_refused = error.code in (Code.UNAUTHENTICATED, Code.PERMISSION_DENIED)
                return str(error)
            except Unavailable as error:
                return str(error)
            finally:
                self._end()

    async def aclose(self, grace: float = 0) -> None:
        await super().aclose(max(grace, DRAIN_SECONDS * self._leaving))

    def leave(self) -> None:
        """Give up the lease. The goodbye follows the last reply, so that no write's outcome is lost."""
        if not self._leaving:
            self._leaving = True
            self._listener.on_end(self)
            self._say_goodbye_when_idle()

    def notify(self, namespace: str, key: str, registration: int) -> None:
        """Queue an eviction notice, which ends a registration. It goes out in order, with the next frame."""
        notice = self._frame.messages.add().notice
        notice.namespace, notice.key, notice.registration = namespace, key, registration
        if len(self._frame.messages) >= _MAX_WAITING_MESSAGES:
            self._flush()

    def report_status(self, host: HostStatus) -> None:
        self._frame.messages.add(status=host)

    def report(self, order_id: int, report: pb.Report) -> None:
        self._frame.messages.add(id=order_id, report=report)
        self._send(report.ByteSize())

    def check_room(self) -> None:
        if self._window.is_full:
            raise Overloaded(f"{self.name} is too far behind with this sidecar's requests")

    def request(self, on_reply: OnReply, size: int, *, keys: int = 1, writing: bool = False, **kind: Any) -> int:
        """Send a fetch, a commit or a call of about `size` bytes, and return its id. `on_reply` is called later."""
        if self._stream is None:
            raise self.lost(writing=False)
        self.check_room()
        self.bound.take(size)
        weight = 1 + keys // KEYS_WORTH_A_CALL
        self._pending[request_id := next(_request_ids)] = on_reply, writing, weight, size
        self._pending_weight += weight
        self._frame.messages.add(id=request_id, **kind)
        self._send(size, weight)
        return request_id

    def call_on_link(
        self, method: Unary[Request, Response], request: Request, *, writing: bool = False, timeout: float | None = None
    ) -> Awaitable[Response]:
        """Like `call`, but in the Link's frames if there is room.

        Use it only for calls that do not wait for another caller.
        """
        message = method.encode(request)
        has_room = len(self._pending) < _MAX_REQUESTS_BESIDE_A_CALL and len(message) <= MAX_LINK_BYTES
        if self._leaving or self._window.is_full or not (self._stream and has_room):
            return self.call(method, request, writing=writing, timeout=timeout)
        response: Deferred[bytes] = Deferred()

        def on_reply(reply: pb.Down | Error) -> None:
            if isinstance(reply, Error):
                response.settle(reply)
            elif reply.result.too_large:
                raw = Unary(method.path, bytes, bytes)
                again = self.call(raw, message, writing=writing, timeout=timeout)
                Deferred.of(again, self._calls_off_link).deliver_to(response.settle)
            else:
                response.settle(reply.result.response)

        call = {
            "method": method.path,
            "request": message,
            "timeout": 0 if timeout is None else max(timeout, _EPSILON_SECONDS),
        }
        self.request(on_reply, len(message), writing=writing, call=call)
        return response.then(method.decode)

    def _send(self, size: int, weight: int = 1) -> None:
        """A single request is sent at once. Otherwise the requests of one loop iteration share a frame."""
        self._frame_bytes += size
        self._frame_weight += weight
        is_full = self._frame_weight >= _MAX_FRAME_WEIGHT or self._frame_bytes >= _MAX_FRAME_BYTES
        if is_full or (len(self._pending) <= 1 and not self._is_flush_due):
            self._flush()
        elif not self._is_flush_due:
            self._is_flush_due = True
            self._loop.call_soon(self._flush)

    def _flush(self) -> None:
        frame = self._frame
        self._is_flush_due = False
        if self._stream and frame.messages:
            frame.sent_at = now()
            self._window.hold(frame, self._frame_weight)
            self._send_held()
        self._frame, self._frame_weight, self._frame_bytes = pb.LinkRequest(), 0, 0

    def _send_held(self) -> None:
        if self._stream:
            for frame in self._window.sendable(self._pending_weight):
                self._stream.send_nowait(frame)
            if self._window.needs_heartbeat:
                self._send_heartbeat()

    def _send_heartbeat(self) -> None:
        if self._stream:
            heartbeat = pb.Heartbeat(sent_at=now(), host=self._host, link_version=LINK_VERSION)
            self._window.note_heartbeat(heartbeat.sent_at)
            self._stream.send_nowait(pb.LinkRequest(messages=[pb.Up(heartbeat=heartbeat)], sent_at=heartbeat.sent_at))

    def _handle_frame(self, frame: pb.LinkResponse) -> None:
        applied = 0
        for message in frame.messages:
            kind = message.WhichOneof("kind")
            if kind == "committed" and message.committed.pending:
                self._pending[message.id][0](message)
            elif kind in _REPLIES:
                on_reply, _, weight, size = self._pending.pop(message.id)
                self.bound.give_back(size)
                self._pending_weight -= weight
                on_reply(error_of(message.failure) if kind == "failure" else message)
            elif kind == "invalidation":
                self._listener.on_changes(message.invalidation.changes)
                applied = message.id
            elif kind == "lease":
                check_link_versions(sidecar=LINK_VERSION, server=message.lease.link_version)
                self._window.note_lease(message.lease.heartbeat_sent_at)
                if not self._leaving:
                    self._extend_lease(message.lease)
            elif kind == "order":
                self._listener.on_order(self, message.id, message.order)
            elif kind == "redirect":
                self.on_redirect(message.redirect.server_ids)
            elif kind == "dismiss":
                self.leave()
        if self._window.held:
            self._send_held()
        if applied:
            self._frame.messages.add(acknowledge=applied)  # It also acknowledges all earlier ones.
            self._flush()
        self._say_goodbye_when_idle()

    def _extend_lease(self, lease: pb.Lease) -> None:
        if not self._watchdog.expired():
            deadline = lease.heartbeat_sent_at + lease.seconds
            self.lease_seconds = max(self.lease_seconds, lease.seconds)
            self._watchdog.reschedule(self._loop.time() + deadline - now())
            self._listener.on_lease(self, deadline)

    def _beat(self) -> None:
        self._send_heartbeat()
        self._flush()
        interval = (self.lease_seconds or _FIRST_LEASE_SECONDS / 2) / _HEARTBEATS_PER_LEASE
        self._heartbeat = self._loop.call_later(interval, self._beat)

    def _say_goodbye_when_idle(self) -> None:
        if self._leaving and self._stream and not self._pending:
            self._frame.messages.add(goodbye=True)
            self._flush()
            self._stream.end_requests()
            self._stream = None

    def _end(self) -> None:
        self._listener.on_end(self)
        self._stream = None
        self._window.held.clear()
        if self._heartbeat:
            self._heartbeat.cancel()
        pending, self._pending, self._pending_weight = self._pending, {}, 0
        for on_reply, writing, *_ in pending.values():
            on_reply(self.lost(writing))
