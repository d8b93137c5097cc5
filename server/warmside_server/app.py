"""Puts a server together, and takes it apart in the reverse order."""

import secrets
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, aclosing, asynccontextmanager, suppress
from functools import partial

from warmside.errors import Unavailable
from warmside.v1 import counters_pb2, idempotency_pb2, link_pb2, locks_pb2, namespaces_pb2, peers_pb2, status_pb2
from warmside_common.bounds import Bound
from warmside_common.metrics.families import registry_of
from warmside_common.process.http import probe_app, serving_http
from warmside_common.process.ports import bind, reachable
from warmside_common.rpc.grpcio_listener import GrpcioListener
from warmside_common.rpc.router import Router
from warmside_common.services.caching import add_values
from warmside_common.services.standard import add_standard_services
from warmside_common.tasks import Tasks
from warmside_server.access.door import Door
from warmside_server.claims import Claims
from warmside_server.coherence.announcer import Announcer
from warmside_server.coherence.audience import Audience
from warmside_server.coherence.link import LinkService
from warmside_server.coherence.membership import Membership
from warmside_server.coherence.peers import Peers, PeerService
from warmside_server.ledger.counters import CounterService
from warmside_server.ledger.idempotency import IdempotencyService
from warmside_server.ledger.locks import LockService
from warmside_server.ledger.wakeups import Wakeups
from warmside_server.media.app import serving_media
from warmside_server.namespace_service import NamespaceService
from warmside_server.namespaces import Policies
from warmside_server.origin import adapter_for
from warmside_server.postgres import sweeper
from warmside_server.postgres.database import Database
from warmside_server.postgres.endpoint import Endpoint
from warmside_server.postgres.register import Register
from warmside_server.postgres.store import PostgresStore
from warmside_server.redis.primary import Redis
from warmside_server.settings import ServerSettings
from warmside_server.starting import wait_for_stores
from warmside_server.status.history import STEP_SECONDS
from warmside_server.status.routes import add_status_page
from warmside_server.status.service import StatusService
from warmside_server.status.vitals import Vitals
from warmside_server.turns import Turns
from warmside_server.values import Values

_MAX_LINKS = 2000
_MAX_PEER_STREAMS = 1000
_VALUE_CONNECTIONS = 10
_LEASE_CONNECTIONS = 2
_EXPIRE_SECONDS = 0.05
_WRITE_HITS_SECONDS = 2.0
_SWEEP_SECONDS = 30.0
_VITALS_SECONDS = 2.0
_FOLLOW_TOKENS_SECONDS = 0.5


@asynccontextmanager
async def serving(settings: ServerSettings) -> AsyncIterator[dict[str, object]]:
    async with AsyncExitStack() as stack:
        enter, door = stack.enter_async_context, Door(settings.access, settings.listen, settings.http)
        adapter = adapter_for(settings.media.origin, settings.media.origin_password)
        http_socket = stack.enter_context(bind(settings.http, "--http"))
        bind(settings.listen, "--listen").close()
        redis = await enter(aclosing(Redis(settings.redis)))
        postgres = Endpoint(settings.postgres, settings.deployment)
        database = await enter(Database(postgres, _VALUE_CONNECTIONS))
        # Leases have connections of their own, so that no load on values can delay a renewal.
        lease_database = await enter(Database(postgres, _LEASE_CONNECTIONS))

        server_id, tasks = secrets.token_hex(8), Tasks()
        stack.push_async_callback(tasks.cancel)
        audience, peers = Audience(settings.directory_entries), Peers(door.for_peers, tasks)
        policies = Policies(database, audience.tell)
        register = Register(lease_database, server_id)
        membership = Membership(server_id, settings.lease, register, redis, audience, peers, policies.catch_up)
        postgres.on_new_primary.append(membership.on_new_postgres)
        announcer = Announcer(audience, peers, lambda: policies.revision, settings.lease)
        turns, wakeups = Turns(), Wakeups(audience, peers)
        values = Values(membership, policies, PostgresStore(database), audience, announcer, turns)
        claims = Claims(membership, values.store_of, audience.waiters, announcer)
        stack.push_async_callback(_last_hits, values)
        tasks.repeat(audience.directory.expire, _EXPIRE_SECONDS)
        tasks.repeat(values.hits.flush, _WRITE_HITS_SECONDS)
        tasks.repeat(partial(sweeper.sweep, database), _SWEEP_SECONDS)

        router = Router()
        add_values(router, values, claims, audience.reads, tasks)
        router.add(namespaces_pb2.DESCRIPTOR, NamespaceService(policies, membership, announcer))
        router.add(locks_pb2.DESCRIPTOR, LockService(database, wakeups, tasks))
        router.add(idempotency_pb2.DESCRIPTOR, IdempotencyService(database, wakeups, turns))
        router.add(counters_pb2.DESCRIPTOR, CounterService(database))
        links = LinkService(membership, audience, values, claims, router)
        router.add(link_pb2.DESCRIPTOR, links, {"Link": Bound(_MAX_LINKS, "Links")})
        from_peers = {"Announce": Bound(_MAX_PEER_STREAMS, "streams from other servers")}
        router.add(peers_pb2.DESCRIPTOR, PeerService(server_id, audience, policies.catch_up), from_peers)
        media = await enter(
            serving_media(router, settings.media, adapter, database, membership, audience, peers, announcer)
        )

        vitals = Vitals(membership, audience, announcer, redis, media)
        status = StatusService(membership, audience, peers, vitals, media)
        router.add(status_pb2.DESCRIPTOR, status)
        add_standard_services(router, vitals)
        tasks.repeat(vitals.refresh, _VITALS_SECONDS)
        tasks.repeat(status.step, STEP_SECONDS)
        tasks.repeat(door.follow_tokens, _FOLLOW_TOKENS_SECONDS)
        app = probe_app(vitals, registry_of(vitals.metrics), door.monitor)
        add_status_page(app, status, door.monitor)
        http = await enter(serving_http(app, http_socket, door.http_tls))

        redis_identity, peer_token = await wait_for_stores(redis, database, register, settings.connect_timeout)
        peers.credentials = door.admit_peers(peer_token)
        listener = GrpcioListener(router, door.guard)
        address = listener.listen(settings.listen, "--listen", door.grpc_tls)
        await enter(listener.serving())
        membership.start(str(settings.advertise or reachable(address)), redis_identity)
        stack.push_async_callback(membership.stop)
        await membership.wait_until_serving()
        await vitals.refresh()
        yield {"grpc": address, "http": http}


async def _last_hits(values: Values) -> None:
    with suppress(Unavailable):
        await values.hits.flush()
