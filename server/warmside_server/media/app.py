"""Puts a server's part in files, slots and events together."""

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
from warmside_server.coherence.announcer import Announcer
from warmside_server.coherence.audience import Audience
from warmside_server.coherence.membership import Membership
from warmside_server.coherence.peers import Peers
from warmside_server.media.blocks import Blocks
from warmside_server.media.catalogue import Catalogue
from warmside_server.media.events import Publisher, Subscriptions
from warmside_server.media.files import Files
from warmside_server.media.link import MediaLinkService
from warmside_server.media.orders import Orders
from warmside_server.media.slots import Slots
from warmside_server.objects.digests import CheckedOrigin
from warmside_server.objects.keeper import Keeper
from warmside_server.objects.service import ObjectService
from warmside_server.objects.workers import Workers
from warmside_server.origin.adapter import Adapter
from warmside_server.origin.guarded import Origin
from warmside_server.postgres.database import Database
from warmside_server.postgres.objects import ObjectIndex
from warmside_server.postgres.purges import Purges
from warmside_server.postgres.url_keys import UrlKeys
from warmside_server.postgres.used_origins import UsedOrigins
from warmside_server.settings import MediaSettings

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
    audience: Audience,
    peers: Peers,
    announcer: Announcer,
) -> AsyncIterator[Media]:
    tasks = Tasks()
    subscriptions, purges = Subscriptions(membership, tasks), Purges(database)
    index, url_keys = ObjectIndex(database, adapter.name if adapter else ""), UrlKeys(database)
    events = EventOutbox("", subscriptions.record, tasks)
    try:
        async with Origin(adapter, settings.origin_timeout, events.emit, read_only=settings.origin_read_only) as origin:
            catalogue = Catalogue(origin, membership, purges, UsedOrigins(database), index, settings, tasks)
            workers = Workers(index, origin, tasks)
            keeper = Keeper(index, origin, workers, catalogue, purges, membership, announcer)
            blocks = Blocks(CheckedOrigin(origin, index), catalogue.forget, tasks)
            slots = Slots(database, membership, announcer, events, settings, tasks)
            orders = Orders(membership, audience, peers)
            files = Files(
                membership.server_id, origin, catalogue, blocks, peers, orders, slots, url_keys, settings.public_url
            )
            publisher = Publisher(membership, announcer, origin, catalogue, purges, slots, events)
            audience.listeners += [catalogue.hear, slots.hear]
            tasks.repeat(origin.probe_if_due, _PROBE_SECONDS)
            tasks.repeat(slots.settle, _SETTLE_SECONDS)
            if adapter and not settings.origin_read_only:
                tasks.repeat(keeper.sweep, _SWEEP_SECONDS)
            objects = ObjectService(keeper, workers, index, origin, catalogue, url_keys, membership, announcer, tasks)
            router.add(files_pb2.DESCRIPTOR, FileService(files))
            router.add(objects_pb2.DESCRIPTOR, objects)
            router.add(slots_pb2.DESCRIPTOR, SlotService(slots, host=""))
            router.add(events_pb2.DESCRIPTOR, EventService(subscriptions.subscribe, publisher.publish))
            router.add(media_link_pb2.DESCRIPTOR, MediaLinkService(purges, url_keys, slots, subscriptions))
            yield Media(origin, catalogue, slots, orders, subscriptions)
    finally:
        await tasks.cancel()
