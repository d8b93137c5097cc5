"""Assembles a server, and shuts it down in the reverse order."""

import secrets
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, aclosing, asynccontextmanager, closing, suppress
from functools import partial

from warmside.errors import Unavailable
from warmside.v1 import link_pb2, namespaces_pb2, peers_pb2, status_pb2
from warmside.wire.limits import MIB
from warmside_common.admission import Bound
from warmside_common.metrics.families import registry_of
from warmside_common.process.host_names import HostNames
from warmside_common.process.http import probe_app, serving_http
from warmside_common.process.lifecycle import DRAIN_SECONDS
from warmside_common.process.ports import bind, reachable
from warmside_common.rpc.grpcio_listener import GrpcioListener
from warmside_common.rpc.router import Router
from warmside_common.services.caching import add_values
from warmside_common.services.standard import add_standard_services
from warmside_common.tasks import Tasks
from warmside_server.access.authentication import Authentication
from warmside_server.access.private_token import published
from warmside_server.coherence.broadcaster import Broadcaster
from warmside_server.coherence.membership import Membership
from warmside_server.coherence.peers import Peers, PeerService
from warmside_server.coherence.subscribers import Subscribers
from warmside_server.ledger.app import add_ledger
from warmside_server.ledger.wakeups import Wakeups
from warmside_server.link.service import LinkService
from warmside_server.media_app import serving_media
from warmside_server.offload import Offloader
from warmside_server.origin import adapter_for
from warmside_server.settings import ServerSettings
from warmside_server.startup import wait_for_stores
from warmside_server.status.history import STEP_SECONDS, History
from warmside_server.status.monitoring import Monitoring
from warmside_server.status.routes import add_status_page
from warmside_server.status.service import StatusService
from warmside_server.stores.postgres import full_disk, sweeper
from warmside_server.stores.postgres.database import Database
from warmside_server.stores.postgres.endpoint import PostgresEndpoint
from warmside_server.stores.postgres.namespaces import NamespaceStore
from warmside_server.stores.postgres.registry import Registry
from warmside_server.stores.postgres.store import PostgresStore
from warmside_server.stores.redis.primary import Redis
from warmside_server.values.backend import Values
from warmside_server.values.claims import Claims
from warmside_server.values.namespace_service import NamespaceService
from warmside_server.values.policies import Policies

_MEDIUM_ROOM, _LARGE_ROOM = 16 * MIB, 48 * MIB
_MAX_LINKS = 2000
_MAX_PEER_STREAMS = 1000
_VALUE_CONNECTIONS = 10
_LEASE_CONNECTIONS = 2
_REFUSALS_SECONDS = 2.0
_EXPIRE_SECONDS = 0.05
_WRITE_HITS_SECONDS = 2.0
_SWEEP_SECONDS = 30.0
_LOOK_FOR_ROOM_SECONDS = 1.0
_MONITORING_SECONDS = 2.0
_FOLLOW_TOKENS_SECONDS = 0.5


@asynccontextmanager
async def serving(settings: ServerSettings) -> AsyncIterator[dict[str, object]]:
    async with AsyncExitStack() as stack:
        enter, authentication = (
            stack.enter_async_context,
            Authentication(settings.access, settings.listen, settings.http),
        )
        adapter = adapter_for(settings.media.origin, settings.media.origin_password)
        http_socket = stack.enter_context(bind(settings.http, "--http"))
        bind(settings.listen, "--listen").close()
        redis = await enter(aclosing(Redis(settings.redis)))
        postgres = PostgresEndpoint(settings.postgres, settings.deployment)
        database = await enter(Database(postgres, _VALUE_CONNECTIONS, fails_fast=True))
        # Leases have connections of their own, so that no load on values can delay a renewal.
        lease_database = await enter(Database(postgres, _LEASE_CONNECTIONS))

        server_id, tasks = secrets.token_hex(8), Tasks()
        stack.push_async_callback(tasks.cancel)
        subscribers = Subscribers(settings.directory_entries)
        peers = Peers(authentication.for_peers, tasks, subscribers.directory.delays)
        policies = Policies(NamespaceStore(database), subscribers.notify)
        registry = Registry(lease_database, server_id)
        membership = Membership(
            server_id, settings.lease, settings.postgres_grace, registry, redis, subscribers, peers, policies.catch_up
        )
        postgres.on_new_primary.append(membership.on_new_postgres)
        broadcaster = Broadcaster(subscribers, peers, lambda: policies.revision, settings.lease)
        offloader, history = stack.enter_context(closing(Offloader())), History()
        values = Values(membership, policies, PostgresStore(database), subscribers, broadcaster, offloader)
        claims = Claims(membership, values, subscribers.waiters, broadcaster)
        stack.push_async_callback(_last_hits, values)
        tasks.repeat(subscribers.directory.expire, _EXPIRE_SECONDS)
        tasks.repeat(values.hits.flush, _WRITE_HITS_SECONDS)
        tasks.repeat(partial(sweeper.sweep, database), _SWEEP_SECONDS)
        tasks.repeat(partial(full_disk.look_for_room, database), _LOOK_FOR_ROOM_SECONDS)

        router = Router(_MEDIUM_ROOM, _LARGE_ROOM)
        add_values(router, values, claims, values.reads, tasks)
        router.add(namespaces_pb2.DESCRIPTOR, NamespaceService(policies, membership, broadcaster))
        add_ledger(router, database, Wakeups(subscribers, peers), offloader, tasks)
        links = LinkService(membership, subscribers, values, claims, router, history.note)
        router.add(link_pb2.DESCRIPTOR, links, {"Link": Bound(_MAX_LINKS, "Links")})
        from_peers = {"Announce": Bound(_MAX_PEER_STREAMS, "streams from other servers")}
        router.add(
            peers_pb2.DESCRIPTOR,
            PeerService(
                server_id,
                subscribers,
                policies.catch_up,
                membership.grace.grant,
                membership.on_farewell,
                redis.witness_writes,
            ),
            from_peers,
        )
        media = await enter(
            serving_media(router, settings.media, adapter, database, membership, subscribers, peers, broadcaster)
        )

        monitoring = Monitoring(membership, subscribers, broadcaster, redis, media, values.reads, links)
        status = StatusService(membership, subscribers, peers, monitoring, media, values.reads, history)
        router.add(status_pb2.DESCRIPTOR, status)
        add_standard_services(router, monitoring)
        tasks.repeat(monitoring.refresh, _MONITORING_SECONDS)
        tasks.repeat(status.step, STEP_SECONDS)
        tasks.repeat(authentication.follow_tokens, _FOLLOW_TOKENS_SECONDS)
        names = HostNames(settings.http, settings.access.http_hosts) if authentication.http_is_anonymous else None
        app = probe_app(monitoring, registry_of(monitoring.metrics), authentication.may_scrape, names)
        add_status_page(app, status, authentication.monitor)
        http = await enter(serving_http(app, http_socket, authentication.http_tls))

        redis_identity, peer_token = await wait_for_stores(redis, database, registry, settings.connect_timeout)
        peers.credentials = authentication.admit_peers(peer_token)
        listener = GrpcioListener(router, authentication.guard, on_network=True)
        address = listener.listen(settings.listen, "--listen", authentication.grpc_tls)
        if settings.access.private_token:
            stack.enter_context(published(settings.access.private_token, address))
        await enter(listener.serving())
        # Once the term is over, calls are refused at once. A refusal must arrive, or the outcome would be unknown.
        stack.push_async_callback(router.drain, _REFUSALS_SECONDS)
        membership.start(str(settings.advertise or reachable(address)), redis_identity)
        stack.push_async_callback(membership.stop)
        await membership.wait_until_serving()
        await monitoring.refresh()
        stack.push_async_callback(router.drain, DRAIN_SECONDS)  # It serves as usual meanwhile.
        stack.callback(monitoring.begin_draining)
        yield {"grpc": address, "http": http}


async def _last_hits(values: Values) -> None:
    with suppress(Unavailable):
        await values.hits.flush()
