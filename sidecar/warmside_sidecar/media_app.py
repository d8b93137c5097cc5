"""Assembles a sidecar's services for files, slots and events."""

from collections.abc import Sequence
from dataclasses import dataclass

from warmside.v1 import events_pb2, files_pb2, slots_pb2
from warmside.v1.events_pb2 import Event
from warmside.v1.media_link_pb2 import RecordEventsRequest
from warmside.wire.methods import media_link as rpc
from warmside_common.events import EventOutbox
from warmside_common.rpc.router import Router
from warmside_common.services.events import EventService
from warmside_common.services.files import FileService
from warmside_common.services.slots import SlotService
from warmside_common.tasks import Tasks
from warmside_sidecar.disk.files import DiskFiles
from warmside_sidecar.disk.worker import Disk
from warmside_sidecar.events import Events
from warmside_sidecar.files.backend import Files
from warmside_sidecar.files.catalogue import Catalogue
from warmside_sidecar.files.catch_up import CatchUp
from warmside_sidecar.files.copier import Copier
from warmside_sidecar.files.orders import Orders
from warmside_sidecar.files.reader import Reader
from warmside_sidecar.files.scrubber import Scrubber
from warmside_sidecar.files.streams import Streams
from warmside_sidecar.files.title_index import TitleIndex
from warmside_sidecar.files.titles import Titles
from warmside_sidecar.files.upstream import Upstream
from warmside_sidecar.link.uplink import Link
from warmside_sidecar.settings import SidecarSettings
from warmside_sidecar.slots import SlotLeases, Slots

_CATCH_UP_SECONDS = 0.1


@dataclass(frozen=True)
class Media:
    streams: Streams
    catalogue: Catalogue
    copier: Copier
    reader: Reader
    catch_up: CatchUp
    slot_leases: SlotLeases
    titles: Titles


async def add_media(
    router: Router, base_url: str, settings: SidecarSettings, uplink: Link, disk: Disk | None, tasks: Tasks
) -> Media:
    async def record(events: Sequence[Event]) -> None:
        await uplink.call(rpc.RECORD_EVENTS, RecordEventsRequest(events=events), writing=True)

    host = settings.host_name
    events = EventOutbox(host, record, tasks)
    on_disk = DiskFiles(disk, events, tasks) if disk else None
    catch_up, upstream, slot_leases = CatchUp(uplink, on_disk, base_url), Upstream(uplink), SlotLeases(uplink, host)
    await catch_up.load()
    copier, slots = Copier(on_disk, upstream, events, tasks), Slots(uplink, slot_leases)
    catalogue = Catalogue(uplink, catch_up, on_disk, copier, events, tasks, settings.stale_files)
    scrubber = Scrubber(uplink, on_disk, catalogue.confirmed) if on_disk else None
    reader, orders = Reader(on_disk, upstream, copier, scrubber), Orders(host, catalogue, copier, on_disk, tasks)
    titles = Titles(TitleIndex(uplink, catalogue, reader, tasks), catalogue, upstream, copier, on_disk, tasks)
    streams = Streams(host, slots, slot_leases, catalogue, catch_up, on_disk, copier, titles, tasks)
    files = Files(uplink, catalogue, reader, catch_up, streams, orders, on_disk)
    fleet_events = Events(uplink, catalogue, has_disk=bool(on_disk))

    upstream.on_changed, catalogue.on_hot = catalogue.forget, titles.on_hot
    uplink.listeners.of_media += [catalogue.on_changes, catch_up.on_changes, slot_leases.on_changes]
    uplink.order_handler = orders.on_order
    if disk:
        disk.emit = events.emit
    if disk and scrubber:
        disk.on_taken_up += [scrubber.check_all, lambda: tasks.start(catch_up.run())]
        uplink.listeners.of_media.append(scrubber.on_changes)
        tasks.start(scrubber.run_forever())
    tasks.start(slot_leases.keep_forever())
    tasks.repeat(catch_up.run, _CATCH_UP_SECONDS)
    router.add(files_pb2.DESCRIPTOR, FileService(files))
    router.add(slots_pb2.DESCRIPTOR, SlotService(slots, host, tasks))
    router.add(events_pb2.DESCRIPTOR, EventService(fleet_events.subscribe, fleet_events.publish))
    return Media(streams, catalogue, copier, reader, catch_up, slot_leases, titles)
