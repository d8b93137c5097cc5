"""Puts a sidecar's part in files, slots and events together."""

from collections.abc import Sequence
from dataclasses import dataclass

import grpc

from warmside.v1.events_pb2 import Event
from warmside.v1.events_pb2_grpc import add_EventServiceServicer_to_server
from warmside.v1.media_link_pb2 import RecordEventsRequest
from warmside.v1.slots_pb2_grpc import add_SlotServiceServicer_to_server
from warmside_common.events import EventOutbox
from warmside_common.services.events import EventService
from warmside_common.services.files import FileService
from warmside_common.services.slots import SlotService
from warmside_common.tasks import Tasks
from warmside_sidecar.disk.files import DiskFiles
from warmside_sidecar.disk.worker import Disk
from warmside_sidecar.http.files import FileRoutes
from warmside_sidecar.link import Link
from warmside_sidecar.media.catalogue import Catalogue
from warmside_sidecar.media.copier import Copier
from warmside_sidecar.media.files import Files
from warmside_sidecar.media.news import News
from warmside_sidecar.media.orders import Orders
from warmside_sidecar.media.passes import Passes
from warmside_sidecar.media.reader import Reader
from warmside_sidecar.media.slots import Slots
from warmside_sidecar.media.streams import Streams
from warmside_sidecar.media.upstream import Upstream
from warmside_sidecar.settings import SidecarSettings

_CATCH_UP_SECONDS = 0.1


@dataclass(frozen=True)
class Media:
    streams: Streams
    catalogue: Catalogue
    copier: Copier
    reader: Reader
    routes: FileRoutes


async def add_media(
    server: grpc.aio.Server, base_url: str, settings: SidecarSettings, uplink: Link, disk: Disk | None, tasks: Tasks
) -> Media:
    async def record(events: Sequence[Event]) -> None:
        session, request = await uplink.session(), RecordEventsRequest(events=events)
        await session.call(session.media.RecordEvents, request, writing=True)

    host = settings.host_name
    events = EventOutbox(host, record, tasks)
    on_disk = DiskFiles(disk, events, tasks) if disk else None
    news, upstream, passes = News(uplink, on_disk, base_url), Upstream(uplink), Passes(uplink, host)
    await news.recall()
    copier, slots = Copier(on_disk, upstream, events, tasks), Slots(uplink, passes)
    catalogue = Catalogue(uplink, news, on_disk, copier, events, serve_stale=settings.stale_files)
    reader, orders = Reader(on_disk, upstream, copier), Orders(host, catalogue, copier, on_disk, tasks)
    streams = Streams(host, slots, passes, catalogue, news, on_disk, copier, tasks)
    files = Files(uplink, catalogue, reader, news, streams, orders, on_disk)

    upstream.on_changed = catalogue.forget
    uplink.listeners += [catalogue.hear, news.hear, passes.hear]
    uplink.obey = orders.hear
    if disk:
        disk.emit = events.emit
    tasks.start(passes.keep_forever())
    tasks.repeat(news.catch_up, _CATCH_UP_SECONDS)
    FileService(files).add_to(server)
    add_SlotServiceServicer_to_server(SlotService(slots, host), server)
    add_EventServiceServicer_to_server(EventService(files.subscribe, files.publish), server)
    return Media(streams, catalogue, copier, reader, FileRoutes(news, passes, catalogue, reader, settings.cors_origins))
