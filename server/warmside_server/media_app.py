"""Assembles a server's services for files, objects, slots and events."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass

from warmside.v1 import events_pb2, files_pb2, media_link_pb2, objects_pb2, slots_pb2
from warmside_common.events import EventOutbox
from warmside_common.rpc.router import Router
from warmside_common.services.events import EventService
from warmside_common.services.files import FileService
from warmside_common.services.slots import SlotService
from warmside_common.tasks import Tasks
from warmside_server.coherence.broadcaster import Broadcaster
from warmside_server.coherence.membership import Membership
from warmside_server.coherence.peers import Peers
from warmside_server.coherence.subscribers import Subscribers
from warmside_server.events import Publisher, Subscriptions
from warmside_server.files.backend import Files
from warmside_server.files.blocks import Blocks
from warmside_server.files.catalogue import Catalogue
from warmside_server.files.identities import Identities
from warmside_server.files.listings import Listings
from warmside_server.files.notices import NoticeRelay
from warmside_server.files.orders import Orders
from warmside_server.files.retention import RetentionRecords
from warmside_server.files.versions import Versions
from warmside_server.media_link import MediaLinkService
from warmside_server.objects.lifecycle import Lifecycle
from warmside_server.objects.service import ObjectService
from warmside_server.objects.workers import Workers
from warmside_server.origin.adapter import Adapter
from warmside_server.origin.guarded import Origin
from warmside_server.settings import MediaSettings
from warmside_server.slots import Slots, slot_rules
from warmside_server.stores.postgres.database import Database
from warmside_server.stores.postgres.objects import ObjectIndex
from warmside_server.stores.postgres.purges import Purges
from warmside_server.stores.postgres.revisions import Revisions
from warmside_server.stores.postgres.slots import SlotStore
from warmside_server.stores.postgres.url_keys import UrlKeys
from warmside_server.stores.postgres.used_origins import UsedOrigins

_PROBE_SECONDS = 0.1
_SETTLE_SECONDS = 0.5
_SWEEP_SECONDS = 2.0


@dataclass(frozen=True)
class Media:
    origin: Origin
    catalogue: Catalogue
    slots: Slots
    orders: Orders
    subscriptions: Subscriptions


@asynccontextmanager
async def serving_media(
    router: Router,
    settings: MediaSettings,
    adapter: Adapter | None,
    database: Database,
    membership: Membership,
    subscribers: Subscribers,
    peers: Peers,
    broadcaster: Broadcaster,
) -> AsyncIterator[Media]:
    tasks = Tasks()
    subscriptions = Subscriptions(membership, tasks, ignores_case=bool(adapter and adapter.ignores_case))
    # Hosts keep what these three say until they are told of a change. Slots and revisions, they ask for again.
    copied = database.reporting_to(membership.revalidate_after)
    purges, index, url_keys = Purges(copied), ObjectIndex(copied, adapter.name if adapter else ""), UrlKeys(copied)
    events = EventOutbox("", subscriptions.record, tasks)
    try:
        async with Origin(adapter, settings.origin_timeout, events.emit, read_only=settings.origin_read_only) as origin:
            identities = Identities(origin, index)
            versions = Versions(origin, Revisions(database), membership, broadcaster)
            records = RetentionRecords(index, origin, tasks)
            catalogue = Catalogue(
                origin, identities, records, versions, membership, purges, UsedOrigins(database), settings, tasks
            )
            listings = Listings(origin, catalogue.changes, settings.version_check)
            blocks = Blocks(origin, index, catalogue.forget, tasks)
            slots = Slots(SlotStore(database, slot_rules(settings)), membership, broadcaster, events, settings, tasks)
            orders = Orders(membership, subscribers, peers)
            files = Files(
                membership.server_id,
                origin,
                catalogue,
                listings,
                versions,
                blocks,
                peers,
                orders,
                slots,
                url_keys,
                settings.public_url,
            )
            publisher = Publisher(membership, broadcaster, origin, catalogue, purges, slots, events)
            workers = Workers(index, origin, tasks)
            lifecycle = Lifecycle(
                index, origin, records, workers, catalogue, identities, purges, membership, broadcaster
            )
            objects = ObjectService(lifecycle, workers, origin, catalogue, url_keys, membership, broadcaster, tasks)
            links = MediaLinkService(
                purges, url_keys, slots, subscriptions, catalogue, origin, versions, settings.check_rate
            )

            subscribers.listeners.of_media += [part.on_changes for part in (catalogue, versions, blocks, slots)]
            if adapter:
                tasks.repeat(origin.bulkhead.probe_if_due, _PROBE_SECONDS)
            if adapter and not adapter.versions_follow_content:
                NoticeRelay(adapter, origin, versions, catalogue, subscribers).start(tasks, watch=settings.watch_origin)
            if adapter and not settings.origin_read_only:
                tasks.repeat(lifecycle.sweep, _SWEEP_SECONDS)
                tasks.repeat(lifecycle.write_missing_records, _SWEEP_SECONDS)
            tasks.repeat(slots.settle, _SETTLE_SECONDS)
            router.add(files_pb2.DESCRIPTOR, FileService(files))
            router.add(slots_pb2.DESCRIPTOR, SlotService(slots, host="", tasks=tasks))
            router.add(events_pb2.DESCRIPTOR, EventService(subscriptions.subscribe, publisher.publish))
            router.add(media_link_pb2.DESCRIPTOR, links)
            router.add(objects_pb2.DESCRIPTOR, objects)
            yield Media(origin, catalogue, slots, orders, subscriptions)
    finally:
        await tasks.cancel()
