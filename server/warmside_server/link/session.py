"""One sidecar's Link: its lease, its requests, and the invalidations that it is sent."""

import itertools
import logging
import math
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Sequence
from dataclasses import dataclass

from warmside.errors import Error, Overloaded, Unavailable
from warmside.v1 import link_pb2 as pb
from warmside.v1.files_pb2 import OrderRequest, OrderResponse
from warmside.v1.status_pb2 import Activity, HostStatus
from warmside.wire.clock import now
from warmside.wire.fields import field_head
from warmside.wire.limits import MAX_LINK_BYTES, MAX_LINK_REQUESTS
from warmside.wire.status import Code, RpcError
from warmside_common.rpc.failures import failure_of
from warmside_common.rpc.link_version import LINK_VERSION
from warmside_common.rpc.outbox import Outbox
from warmside_common.rpc.router import Router
from warmside_common.services.validation import check_commit, check_contend, check_fetch
from warmside_common.tasks import Tasks
from warmside_server.access import rules
from warmside_server.access.rights import Level, caller
from warmside_server.coherence.directory import Holder
from warmside_server.coherence.subscribers import Subscribers
from warmside_server.coherence.term import Term
from warmside_server.values.backend import Values

log = logging.getLogger(__name__)

_MAX_UNSENT, _MAX_UNSENT_BYTES = 100_000, 2 * MAX_LINK_REQUESTS * MAX_LINK_BYTES
"""A sidecar that reads its Link never has this much waiting for it."""
_MAX_UNREAD_REPORTS = 4000
_MAX_STATUS_BYTES = 1024
_CLOCK_DRIFT = 0.002


@dataclass(frozen=True)
class SessionContext:
    """The parts of a server that all sessions use."""

    subscribers: Subscribers
    values: Values
    router: Router
    on_activity: Callable[[Activity, Activity], object]
    """Gets a sidecar's previous totals and its new ones."""
    on_lapse: Callable[[], object]


class Session:
    """One sidecar's stream, within one term."""

    def __init__(self, term: Term, lease: float, context: SessionContext) -> None:
        self._context = context
        self._router = context.router
        self._offset, self._offset_taken = math.inf, now()
        self._term = term
        self._lease = lease
        self._directory = context.subscribers.directory
        self._values = context.values
        self._requests = Tasks()
        self.host = ""
        self.rights = caller.get()
        self.outbox: Outbox[bytes] = Outbox()
        self._holder = Holder(
            self._send_invalidation, self._end, min(now() + lease, term.deadline), self.rights.may_receive
        )
        self._directory.admit(self._holder)
        context.subscribers.sidecars[self._holder] = self
        self._orders: dict[int, Outbox[pb.Report]] = {}
        self._order_ids = itertools.count(1)
        self._said_goodbye = False
        self._status: HostStatus | None = None

    @property
    def is_linked(self) -> bool:
        return not self.outbox.closed

    def dismiss(self) -> None:
        self._send(pb.Down(dismiss=True))

    def redirect(self, server_ids: Sequence[str]) -> None:
        self._send(pb.Down(redirect=pb.Redirect(server_ids=server_ids)))

    def status(self) -> HostStatus:
        described = HostStatus()
        described.CopyFrom(self._status or described)
        described.name, described.lease_seconds = self.host, max(0, self._holder.lease_until - now()) * self.is_linked
        return described

    async def order(self, request: OrderRequest) -> AsyncGenerator[OrderResponse, None]:
        order_id = next(self._order_ids)
        self._orders[order_id] = reports = Outbox[pb.Report]()
        self._send(pb.Down(id=order_id, order=request))
        try:
            if self._holder in self._directory.holders:
                async for frame in reports.frames():
                    for report in frame:
                        yield report.response
                        if report.last:
                            return
            raise Unavailable("its Link ended, or its reports were not read in time")
        finally:
            del self._orders[order_id]

    async def listen(self, first: pb.LinkRequest, frames: AsyncIterator[pb.LinkRequest]) -> None:
        try:
            self._handle_frame(first)
            async for frame in frames:
                self._handle_frame(frame)
                if len(self.outbox) > _MAX_UNSENT or self.outbox.bytes > _MAX_UNSENT_BYTES:
                    log.warning("the sidecar %r does not read its Link", self.host)
                    self.outbox.clear()
                    return
        finally:
            self.outbox.close()

    def _handle_frame(self, frame: pb.LinkRequest) -> None:
        sent = self._time_of(frame.sent_at)
        for message in frame.messages:
            if self._holder in self._directory.holders:
                self._handle(message, sent)

    def _time_of(self, sidecars_time: float) -> float:
        """Translate a sidecar's time to this server's clock.

        The result is late by the latency of the fastest recent frame.
        """
        time = now()
        if not sidecars_time:
            return time
        allowed_drift = _CLOCK_DRIFT * (time - self._offset_taken)
        self._offset, self._offset_taken = min(time - sidecars_time, self._offset + allowed_drift), time
        return sidecars_time + self._offset

    def _handle(self, message: pb.Up, sent: float) -> None:
        match message.WhichOneof("kind"):
            case "fetch":
                if self._admit(message, message.fetch.namespace, message.fetch.keys, Level.READ):
                    self._requests.start(self._answer(message, self._fetch, sent))
            case "commit":
                commit = message.commit
                kept = [item.key for item in commit.items] if commit.operation == pb.OPERATION_SET else []
                if self._admit(message, commit.namespace, kept, Level.WRITE):
                    self._term.writes.start(self._answer(message, self._commit, sent))
            case "call":
                self._requests.start(self._answer(message, self._call, sent))
            case "heartbeat":
                self._renew(message.heartbeat)
            case "acknowledge":
                self._directory.acknowledge(self._holder, message.acknowledge)
            case "notice":
                notice = message.notice
                self._directory.unregister(self._holder, notice.namespace, notice.key, notice.registration)
            case "status" if message.status.ByteSize() <= _MAX_STATUS_BYTES:
                if self._status:
                    self._context.on_activity(self._status.activity, message.status.activity)
                # A copy, so that the frame can be freed.
                self._status = HostStatus.FromString(message.status.SerializeToString())
            case "goodbye":
                self._said_goodbye = True
                self._directory.remove(self._holder)
            case "report" if message.id in self._orders:
                reports = self._orders[message.id]
                reports.put(message.report) if len(reports) < _MAX_UNREAD_REPORTS else reports.close()

    def _refuse(self, message: pb.Up, error: Exception) -> None:
        self._send(pb.Down(id=message.id, failure=failure_of(error)))

    def _renew(self, heartbeat: pb.Heartbeat) -> None:
        self.host = self._holder.host = heartbeat.host
        time = now()
        until = min(time + self._lease, self._term.deadline)
        if until > time and self._directory.renew(self._holder, until):
            lease = pb.Lease(heartbeat_sent_at=heartbeat.sent_at, seconds=until - time, link_version=LINK_VERSION)
            self._send(pb.Down(lease=lease))

    def _admit(self, message: pb.Up, namespace: str, keys: Sequence[str], level: Level) -> bool:
        try:
            self.rights.need_namespace(namespace, level)
            if self._directory.is_full:
                raise Overloaded("the server's directory is full; raise --directory-entries")
        except Error as error:
            self._refuse(message, error)
            return False
        # Not in the task, because registrations and notices must take effect in the order in which they were sent.
        self._directory.register(self._holder, namespace, keys, message.id)
        return True

    async def _answer(
        self, message: pb.Up, work: Callable[[pb.Up, pb.Down, float], Awaitable[None]], sent: float
    ) -> None:
        reply = pb.Down(id=message.id)
        try:
            await work(message, reply, sent)
        except Exception as error:
            self._refuse(message, error)
        else:
            self._send(reply)

    async def _fetch(self, message: pb.Up, reply: pb.Down, sent: float) -> None:
        self._check_serving()
        check_fetch(request := message.fetch)
        claim = request.claim if request.HasField("claim") and self._may_claim(request) else None
        await self._values.fetch_into(reply.fetched, self._term, request, MAX_LINK_BYTES, claim)

    def _may_claim(self, request: pb.FetchRequest) -> bool:
        """If not, the sidecar sends the claim by itself, and gets the error."""
        try:
            check_contend(claim := request.claim)
            self.rights.need_namespace(claim.namespace, Level.WRITE)
        except Error:
            return False
        return claim.namespace == request.namespace and claim.keys[:1] == request.keys

    async def _commit(self, message: pb.Up, reply: pb.Down, sent: float) -> None:
        self._check_serving()
        check_commit(message.commit)

        def report(progress: pb.CommitResponse) -> None:
            self._send(pb.Down(id=message.id, committed=progress))

        await self._values.commit_into(reply.committed, self._term, message.commit, self._holder, sent, report)

    async def _call(self, message: pb.Up, reply: pb.Down, sent: float) -> None:
        call = message.call
        if (route := self._router.routes.get(call.method)) is None or route.gives_stream:
            raise RpcError(Code.UNIMPLEMENTED, f"there is no unary method {call.method:.200}")
        rules.rule_for(self.rights, call.method)(self.rights, request := route.parse(call.request))
        if (deadline := sent + (call.timeout or math.inf)) <= now():
            raise Unavailable("the server could not begin the call before its deadline")
        response = await route.respond(request, deadline)
        if len(response) > MAX_LINK_BYTES:
            reply.result.too_large = True
        else:
            reply.result.SetInParent()
            reply.result.response = response

    def _check_serving(self) -> None:
        if not self._term.serving:
            raise Unavailable("the server is leaving")
        self._term.check_lease()

    def _send_invalidation(self, invalidation_id: int, changes: Sequence[pb.Change]) -> None:
        self._send(pb.Down(id=invalidation_id, invalidation=pb.Invalidation(changes=changes)))

    def _send(self, message: pb.Down) -> None:
        """Queue the message as an encoded LinkResponse. Several of those, concatenated, are one LinkResponse."""
        encoded = message.SerializeToString()
        self.outbox.put(field_head(pb.LinkResponse.MESSAGES_FIELD_NUMBER, len(encoded)) + encoded, len(encoded))

    def _end(self) -> None:
        if self.host and not self._said_goodbye:
            log.warning("the lease of the sidecar %r has lapsed", self.host)
            self._context.on_lapse()
        del self._context.subscribers.sidecars[self._holder]
        for reports in self._orders.values():
            reports.close()
        self.outbox.clear()
        self.outbox.close()
