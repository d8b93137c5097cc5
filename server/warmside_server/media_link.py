"""MediaLinkService: the sidecars' calls about files, slots and events."""

import asyncio
from dataclasses import dataclass

from warmside.v1 import media_link_pb2 as pb
from warmside.wire.limits import check_batch
from warmside_common.events import EMITTED
from warmside_server.access.rights import caller
from warmside_server.access.url_keys import keys_for_caller
from warmside_server.events import Subscriptions
from warmside_server.files.catalogue import Catalogue
from warmside_server.files.copy_checks import CopyChecks
from warmside_server.slots import Slots
from warmside_server.stores.postgres.purges import Purges
from warmside_server.stores.postgres.url_keys import UrlKeys


@dataclass(eq=False, repr=False)
class MediaLinkService:
    _purges: Purges
    _url_keys: UrlKeys
    _slots: Slots
    _subscriptions: Subscriptions
    _checks: CopyChecks
    _catalogue: Catalogue

    async def CatchUp(self, request: pb.CatchUpRequest) -> pb.CatchUpResponse:
        purges = await self._purges.after(request.after_generation)
        for purge in purges:
            if not caller.get().may_hold(purge.identity):
                purge.identity = ""  # The host still needs the generation, to resume after it.
        return pb.CatchUpResponse(purges=purges, url_keys=keys_for_caller(await self._url_keys.current()))

    async def TakeSlot(self, request: pb.TakeSlotRequest) -> pb.TakeSlotResponse:
        return await self._slots.take(request)

    async def KeepSlots(self, request: pb.KeepSlotsRequest) -> pb.KeepSlotsResponse:
        return await self._slots.keep(request)

    async def RecordEvents(self, request: pb.RecordEventsRequest) -> pb.RecordEventsResponse:
        rights = caller.get()
        own = (event for event in request.events if event.type in EMITTED)
        await self._subscriptions.record([event for event in own if not event.path or rights.has_path(event.path)])
        return pb.RecordEventsResponse()

    async def CountViews(self, request: pb.CountViewsRequest) -> pb.CountViewsResponse:
        check_batch(request.counts)
        return pb.CountViewsResponse(totals=await asyncio.gather(*map(self._catalogue.add_views, request.counts)))

    async def ConfirmCopy(self, request: pb.ConfirmCopyRequest) -> pb.ConfirmCopyResponse:
        return await self._checks.confirm(request)

    async def CheckBlock(self, request: pb.CheckBlockRequest) -> pb.CheckBlockResponse:
        return pb.CheckBlockResponse(comparison=await self._checks.check_block(request))
