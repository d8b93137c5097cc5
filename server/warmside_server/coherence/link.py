"""The server's end of the Link."""

import asyncio
import itertools
import logging
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Sequence

from warmside.errors import Error, InvalidArgument, Overloaded, Unavailable
from warmside.v1 import link_pb2 as pb
from warmside.v1.files_pb2 import OrderRequest, OrderResponse
from warmside.v1.link_pb2_grpc import LinkServiceServicer
from warmside.v1.status_pb2 import HostStatus
from warmside.wire.clock import now
from warmside.wire.limits import (
    ANY_VERSION,
    MAX_BATCH_BYTES,
    MAX_LINK_BYTES,
    MAX_LINK_REQUESTS,
    check_namespace,
    check_tags,
)
from warmside_common.rpc.outbox import Outbox
from warmside_common.rpc.router import failure_of, lifeline, unary
from warmside_common.services.compute import check_claims
from warmside_common.services.values import check_commit, check_fetch
from warmside_common.tasks import Tasks
from warmside_server.access.rights import Level, caller
from warmside_server.claims import Claims
from warmside_server.coherence.audience import Audience
from warmside_server.coherence.directory import Holder
from warmside_server.coherence.membership import Membership, Term
from warmside_server.values import Values

log = logging.getLogger(__name__)

_MOST_LINKS = 2000
_MOST_UNSENT, _MOST_UNSENT_BYTES = 100_000, 2 * MAX_LINK_REQUESTS * MAX_LINK_BYTES
"""More than a sidecar that reads its Link can ever be owed."""
_MOST_UNREAD_REPORTS = 4000
_LARGEST_STATUS = 1024


class _Session:
    """One sidecar's stream, within one term."""

    def __init__(self, term: Term, lease: float, audience: Audience, values: Values) -> None:
        self._term = term
        self._lease = lease
        self._audience = audience
        self._directory = audience.directory
        self._values = values
        self._requests = Tasks()
        self.host = ""
        self.rights = caller.get()
        self.outbox: Outbox[pb.Down] = Outbox()
        self._holder = Holder(
            self._send_invalidation, self._end, min(now() + lease, term.deadline), self.rights.may_hear
        )
        self._directory.admit(self._holder)
        audience.sidecars[self._holder] = self
        self._orders: dict[int, Outbox[pb.Report]] = {}
        self._order_ids = itertools.count(1)
        self._said_goodbye = False
        self._status: HostStatus | None = None

    @property
    def is_linked(self) -> bool:
        return not self.outbox.closed

    def dismiss(self) -> None:
        self.outbox.put(pb.Down(dismiss=True))

    def status(self) -> HostStatus:
        described = HostStatus()
        described.CopyFrom(self._status or described)
        described.name, described.lease_seconds = self.host, max(0, self._holder.lease_until - now()) * self.is_linked
        return described

    async def order(self, request: OrderRequest) -> AsyncGenerator[OrderResponse, None]:
        order_id = next(self._order_ids)
        self._orders[order_id] = reports = Outbox[pb.Report]()
        self.outbox.put(pb.Down(id=order_id, order=request))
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

    async def listen(self, frames: AsyncIterator[pb.LinkRequest]) -> None:
        try:
            async for frame in frames:
                for message in frame.messages:
                    if self._holder in self._directory.holders:
                        self._handle(message)
                if len(self.outbox) > _MOST_UNSENT or self.outbox.bytes > _MOST_UNSENT_BYTES:
                    log.warning("the sidecar %r does not read its Link", self.host)
                    self.outbox.clear()
                    return
        finally:
            self.outbox.close()

    def _handle(self, message: pb.Up) -> None:
        match message.WhichOneof("kind"):
            case "heartbeat":
                self._renew(message.heartbeat)
            case "acknowledge":
                self._directory.acknowledge(self._holder, message.acknowledge)
            case "notice":
                notice = message.notice
                self._directory.unregister(self._holder, notice.namespace, notice.key, notice.registration)
            case "status" if message.status.ByteSize() <= _LARGEST_STATUS:
                if self._status:
                    self._audience.history.note(self._status.activity, message.status.activity)
                self._status = HostStatus.FromString(message.status.SerializeToString())  # Not to keep its whole frame.
            case "goodbye":
                self._said_goodbye = True
                self._directory.remove(self._holder)
            case "report" if message.id in self._orders:
                reports = self._orders[message.id]
                reports.put(message.report) if len(reports) < _MOST_UNREAD_REPORTS else reports.close()
            case "fetch":
                self._begin(message, message.fetch.namespace, message.fetch.keys, Level.READ, self._fetch)
            case "commit":
                commit = message.commit
                kept = [item.key for item in commit.items] if commit.operation == pb.OPERATION_SET else []
                self._begin(message, commit.namespace, kept, Level.WRITE, self._commit)

    def _renew(self, heartbeat: pb.Heartbeat) -> None:
        self.host = heartbeat.host
        time = now()
        until = min(time + self._lease, self._term.deadline)
        if until > time and self._directory.renew(self._holder, until):
            self.outbox.put(pb.Down(lease=pb.Lease(heartbeat_sent_at=heartbeat.sent_at, seconds=until - time)))

    def _begin(
        self,
        message: pb.Up,
        namespace: str,
        keys: Sequence[str],
        level: Level,
        work: Callable[[pb.Up], Awaitable[pb.Down]],
    ) -> None:
        try:
            self.rights.need_namespace(namespace, level)
            if len(self._requests) > 2 * MAX_LINK_REQUESTS:
                raise Overloaded(f"a Link carries at most {MAX_LINK_REQUESTS:,} requests at a time")
            if self._directory.is_full:
                raise Overloaded("the server's directory is full; raise --directory-entries")
        except Error as error:
            self.outbox.put(pb.Down(id=message.id, failure=failure_of(error)))
            return
        # Here, and not in the task: registrations and notices must take effect in the order sent.
        self._directory.register(self._holder, namespace, keys, message.id)
        self._requests.start(self._answer(message, work))

    async def _answer(self, message: pb.Up, work: Callable[[pb.Up], Awaitable[pb.Down]]) -> None:
        try:
            if not self._term.serving:
                raise Unavailable("the server is leaving")
            reply = await work(message)
        except Exception as error:
            reply = pb.Down(failure=failure_of(error))
        reply.id = message.id
        self.outbox.put(reply, reply.ByteSize())

    async def _fetch(self, message: pb.Up) -> pb.Down:
        check_fetch(message.fetch)
        return pb.Down(fetched=await self._values.fetch(message.fetch, MAX_LINK_BYTES))

    async def _commit(self, message: pb.Up) -> pb.Down:
        check_commit(message.commit)
        return pb.Down(committed=await self._values.write(message.commit, self._holder))

    def _send_invalidation(self, invalidation_id: int, changes: Sequence[pb.Change]) -> None:
        message = pb.Down(id=invalidation_id, invalidation=pb.Invalidation(changes=changes))
        self.outbox.put(message, message.ByteSize())

    def _end(self) -> None:
        if self.host and not self._said_goodbye:
            log.warning("the lease of the sidecar %r has lapsed", self.host)
            self._audience.lapses += 1
        del self._audience.sidecars[self._holder]
        for reports in self._orders.values():
            reports.close()
        self.outbox.clear()
        self.outbox.close()


class LinkService(LinkServiceServicer):
    def __init__(self, membership: Membership, audience: Audience, values: Values, claims: Claims) -> None:
        self._claims = claims
        self._membership = membership
        self._audience = audience
        self._values = values

    @lifeline(_MOST_LINKS, "Links")
    async def Link(self, frames: AsyncIterator[pb.LinkRequest]) -> AsyncGenerator[pb.LinkResponse, None]:
        session = _Session(await self._membership.term(), self._membership.lease, self._audience, self._values)
        listener = asyncio.create_task(session.listen(frames))
        try:
            async for messages in session.outbox.frames():
                yield pb.LinkResponse(messages=messages)
        finally:
            listener.cancel()
            session.outbox.close()

    @unary
    async def Fetch(self, request: pb.FetchRequest) -> pb.FetchResponse:
        check_fetch(request)
        return await self._values.fetch(request, MAX_BATCH_BYTES)

    @unary
    async def Commit(self, request: pb.CommitRequest) -> pb.CommitResponse:
        check_commit(request)
        return await self._values.write(request)

    @unary
    async def RecordHits(self, request: pb.RecordHitsRequest) -> pb.RecordHitsResponse:
        for key, hits in request.hits.items():
            self._values.hits.count(check_namespace(request.namespace), key, hits)
        return pb.RecordHitsResponse()

    @unary
    async def Contend(self, request: pb.ContendRequest) -> pb.ContendResponse:
        check_claims(request)
        check_tags(request.tags)
        if len(request.unwanted_versions) != len(request.keys) or max(request.unwanted_versions) > ANY_VERSION:
            raise InvalidArgument("each key needs one unwanted version")
        return await self._claims.contend(request)

    @unary
    async def RenewClaims(self, request: pb.RenewClaimsRequest) -> pb.RenewClaimsResponse:
        check_claims(request)
        return await self._claims.renew(request)
