"""MediaLinkService: the sidecars' calls about files, slots and events."""

import asyncio
from dataclasses import dataclass, field

from xxhash import xxh3_64_intdigest

from warmside.errors import Conflict, InvalidArgument
from warmside.v1 import media_link_pb2 as pb
from warmside.v1.files_pb2 import FileInfo
from warmside.wire import paths
from warmside.wire.limits import BLOCK_BYTES, check_batch, check_path
from warmside_common.events import EMITTED
from warmside_server.access.rights import caller
from warmside_server.access.url_keys import keys_for_caller
from warmside_server.events import Subscriptions
from warmside_server.files.catalogue import Catalogue
from warmside_server.files.versions import Versions
from warmside_server.origin.guarded import Origin
from warmside_server.slots import Slots
from warmside_server.stores.postgres.purges import Purges
from warmside_server.stores.postgres.url_keys import UrlKeys

_MIN_CHECK_BYTES = 64 * 1024
"""Makes --check-rate limit the calls for small files too."""


@dataclass(eq=False, repr=False)
class MediaLinkService:
    _purges: Purges
    _url_keys: UrlKeys
    _slots: Slots
    _subscriptions: Subscriptions
    _catalogue: Catalogue
    _origin: Origin
    _versions: Versions
    _check_rate: int
    """In bytes a second."""
    _check_turn: asyncio.Lock = field(default_factory=asyncio.Lock)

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
        file = self._checked(request.file)
        await self._versions.confirm_no_writer(file)
        return pb.ConfirmCopyResponse(
            has_no_twin=request.look_for_twins and len(await self._origin.twins(file.path)) <= 1
        )

    async def CheckBlock(self, request: pb.CheckBlockRequest) -> pb.CheckBlockResponse:
        return pb.CheckBlockResponse(comparison=await self._compare(request))

    async def _compare(self, request: pb.CheckBlockRequest) -> pb.Comparison.ValueType:
        file = self._checked(request.file)
        start, end = request.block * BLOCK_BYTES, min(file.size, (request.block + 1) * BLOCK_BYTES)
        if start >= end:
            raise InvalidArgument(f"{file.path!r} has no block {request.block}")
        if self._origin.versions_follow_content or not self._check_rate:
            return pb.COMPARISON_NOT_OFFERED
        async with self._check_turn:
            await asyncio.sleep(max(end - start, _MIN_CHECK_BYTES) / self._check_rate)
        try:
            await self._versions.check_current(file)
            data = await self._origin.read(file, start, end, counted=False)
        except Conflict:
            return pb.COMPARISON_UNSPECIFIED
        if xxh3_64_intdigest(data) == request.checksum:
            return pb.COMPARISON_SAME
        await self._versions.revise(file)
        return pb.COMPARISON_DIFFERENT

    def _checked(self, file: FileInfo) -> FileInfo:
        if paths.shared_identity(file.identity) != self._origin.identity(check_path(file.path)):
            raise InvalidArgument(f"the file is not what Stat returned for {file.path!r}")
        return file
