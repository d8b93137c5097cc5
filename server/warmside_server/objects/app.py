"""Assembles a server's object service, on top of its files."""

from warmside.v1 import objects_pb2
from warmside_common.rpc.router import Router
from warmside_server.coherence.broadcaster import Broadcaster
from warmside_server.coherence.membership import Membership
from warmside_server.media_app import Media
from warmside_server.objects.lifecycle import Lifecycle
from warmside_server.objects.service import ObjectService
from warmside_server.objects.workers import Workers

_SWEEP_SECONDS = 2.0


def add_objects(
    router: Router, media: Media, membership: Membership, broadcaster: Broadcaster, *, sweeps: bool
) -> None:
    index, origin, catalogue, tasks = media.index, media.origin, media.catalogue, media.tasks
    workers = Workers(index, origin, tasks)
    lifecycle = Lifecycle(
        index, origin, media.records, workers, catalogue, media.identities, media.purges, membership, broadcaster
    )
    if sweeps:
        tasks.repeat(lifecycle.sweep, _SWEEP_SECONDS)
        tasks.repeat(lifecycle.write_missing_records, _SWEEP_SECONDS)
    service = ObjectService(lifecycle, workers, origin, catalogue, media.url_keys, membership, broadcaster, tasks)
    router.add(objects_pb2.DESCRIPTOR, service)
