"""Claims on a sidecar: it asks whichever server it is linked to."""

from typing import Any

from warmside.v1 import link_pb2 as link
from warmside.v1.compute_pb2 import ReleaseRequest
from warmside_sidecar.link import Link


class Claims:
    def __init__(self, uplink: Link) -> None:
        self._link = uplink

    async def contend(self, request: link.ContendRequest) -> Any:
        session = await self._link.session()
        return await session.call(session.bulk.Contend, request)

    async def renew(self, request: link.RenewClaimsRequest) -> Any:
        session = await self._link.session()
        return await session.call(session.bulk.RenewClaims, request)

    async def release(self, request: ReleaseRequest) -> Any:
        session = await self._link.session()
        return await session.call(session.compute.Release, request)
