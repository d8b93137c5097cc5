"""The sidecar's event backend, which calls the linked server."""

from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress

from warmside.errors import Error
from warmside.v1.events_pb2 import PublishRequest, SubscribeRequest, SubscribeResponse
from warmside.wire.methods import events as rpc
from warmside_sidecar.files.catalogue import Catalogue
from warmside_sidecar.link.uplink import Link


class Events:
    def __init__(self, uplink: Link, catalogue: Catalogue, *, has_disk: bool) -> None:
        self._link = uplink
        self._catalogue = catalogue
        self._has_disk = has_disk

    async def subscribe(self, request: SubscribeRequest) -> AsyncGenerator[SubscribeResponse, None]:
        session = await self._link.session()
        async with aclosing(session.stream(rpc.SUBSCRIBE, request)) as responses:
            async for response in responses:
                yield response

    async def publish(self, request: PublishRequest) -> None:
        request.sender_copies = self._has_disk
        await self._link.call(rpc.PUBLISH, request, writing=True)
        if request.type == "stream_started":  # That view may have made the file hot, on a host that serves it.
            with suppress(Error):
                await self._catalogue.promote_if_hot(request.path)
