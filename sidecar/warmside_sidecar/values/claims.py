"""The sidecar's claim backend, which calls the linked server."""

from warmside.v1 import link_pb2 as link
from warmside.v1.compute_pb2 import ReleaseRequest, ReleaseResponse
from warmside.wire.methods import compute as compute_rpc
from warmside.wire.methods import link as link_rpc
from warmside_sidecar.link.uplink import Link


class Claims:
    def __init__(self, uplink: Link) -> None:
        self._link = uplink

    async def contend(self, request: link.ContendRequest) -> link.ContendResponse:
        session = await self._link.session()
        return await (session.call if request.wait else session.call_on_link)(link_rpc.CONTEND, request)

    async def renew(self, request: link.RenewClaimsRequest) -> link.RenewClaimsResponse:
        return await (await self._link.session()).call_on_link(link_rpc.RENEW_CLAIMS, request)

    async def release(self, request: ReleaseRequest) -> ReleaseResponse:
        return await (await self._link.session()).call_on_link(compute_rpc.RELEASE, request)
