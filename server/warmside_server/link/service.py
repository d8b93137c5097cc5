"""LinkService: opens a session for each Link, and serves the calls that travel beside it."""

import asyncio
import math
from collections.abc import AsyncGenerator, AsyncIterator, Callable

from warmside.errors import InvalidArgument
from warmside.v1 import link_pb2 as pb
from warmside.v1.status_pb2 import Activity
from warmside.wire.clock import now
from warmside.wire.limits import check_namespace
from warmside_common.rpc.link_version import LINK_VERSION, check_link_versions
from warmside_common.rpc.router import Router, call_deadline
from warmside_common.services.batching import timeout_until
from warmside_common.services.validation import check_claims, check_commit, check_contend, check_fetch
from warmside_server.coherence.membership import Membership
from warmside_server.coherence.subscribers import Subscribers
from warmside_server.link.session import Session, SessionContext
from warmside_server.values.backend import Values
from warmside_server.values.claims import Claims


class LinkService:
    def __init__(
        self,
        membership: Membership,
        subscribers: Subscribers,
        values: Values,
        claims: Claims,
        router: Router,
        on_activity: Callable[[Activity, Activity], object],
    ) -> None:
        self._membership = membership
        self._values = values
        self._claims = claims
        self._context = SessionContext(subscribers, values, router, on_activity, self._count_lapse)
        self.lapses = 0

    async def Link(self, frames: AsyncIterator[pb.LinkRequest]) -> AsyncGenerator[bytes, None]:
        first = await anext(frames, pb.LinkRequest())
        if not first.messages:
            raise InvalidArgument("a Link begins with a heartbeat")
        check_link_versions(sidecar=first.messages[0].heartbeat.link_version, server=LINK_VERSION)
        session = Session(await self._membership.term(), self._membership.lease, self._context)
        listener = asyncio.create_task(session.listen(first, frames))
        try:
            async for messages in session.outbox.frames():
                yield b"".join(messages)
        finally:
            listener.cancel()
            session.outbox.close()

    async def Fetch(self, request: pb.FetchRequest) -> pb.FetchResponse:
        check_fetch(request)
        return await self._values.fetch(request)

    async def Commit(self, request: pb.CommitRequest) -> pb.CommitResponse:
        check_commit(request)
        # The request may have waited for room, and its own timeout would count only from now.
        request.timeout = timeout_until(min(call_deadline(), now() + (request.timeout or math.inf)))
        return await self._values.write(request)

    async def RecordHits(self, request: pb.RecordHitsRequest) -> pb.RecordHitsResponse:
        for key, hits in request.hits.items():
            self._values.hits.count(check_namespace(request.namespace), key, hits)
        return pb.RecordHitsResponse()

    async def Contend(self, request: pb.ContendRequest) -> pb.ContendResponse:
        check_contend(request)
        return await self._claims.contend(request)

    async def RenewClaims(self, request: pb.RenewClaimsRequest) -> pb.RenewClaimsResponse:
        check_claims(request)
        return await self._claims.renew(request)

    async def Identify(self, request: pb.IdentifyRequest) -> pb.IdentifyResponse:
        await self._membership.term()
        return pb.IdentifyResponse(server_id=self._membership.server_id)

    def _count_lapse(self) -> None:
        self.lapses += 1
