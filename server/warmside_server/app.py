"""Puts a server together, and takes it apart in the reverse order."""

import asyncio
import secrets
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, aclosing, asynccontextmanager, suppress
from functools import partial
from typing import TypeVar

from warmside.errors import Unavailable
from warmside.hosting.compute_service import ComputeService
from warmside.hosting.listeners import PUBLIC_SERVICES, GrpcListener, probe_app, serving_http
from warmside.hosting.ports import bind, reachable
from warmside.hosting.tasks import Tasks
from warmside.hosting.values_service import ValueService
from warmside.v1.compute_pb2_grpc import add_ComputeServiceServicer_to_server
from warmside.v1.counters_pb2_grpc import add_CounterServiceServicer_to_server
from warmside.v1.idempotency_pb2_grpc import add_IdempotencyServiceServicer_to_server
from warmside.v1.link_pb2_grpc import add_LinkServiceServicer_to_server
from warmside.v1.locks_pb2_grpc import add_LockServiceServicer_to_server
from warmside.v1.namespaces_pb2_grpc import add_NamespaceServiceServicer_to_server
from warmside.v1.peers_pb2_grpc import add_PeerServiceServicer_to_server
from warmside.v1.values_pb2_grpc import add_ValueServiceServicer_to_server
from warmside.wire.clock import now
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
from warmside_server.namespaces import NamespaceService, Policies
from warmside_server.origin import adapter_for
from warmside_server.postgres import schema, sweeper
from warmside_server.postgres.database import Database
from warmside_server.postgres.register import Register
from warmside_server.postgres.store import PostgresStore
from warmside_server.redis.primary import Redis
from warmside_server.settings import ServerSettings
from warmside_server.store import StoreClock
from warmside_server.turns import Turns
from warmside_server.values import Values

T = TypeVar("T")

_SERVICES = (*PUBLIC_SERVICES, "warmside.v1.LinkService", "warmside.v1.MediaLinkService", "warmside.v1.PeerService")
_VALUE_CONNECTIONS = 10
_LEASE_CONNECTIONS = 2
_EXPIRE_SECONDS = 0.05
_WRITE_HITS_SECONDS = 2.0
_SWEEP_SECONDS = 30.0


@asynccontextmanager
async def serving(settings: ServerSettings) -> AsyncIterator[dict[str, object]]:
    async with AsyncExitStack() as stack:
        enter = stack.enter_async_context
        adapter = adapter_for(settings.media.origin, settings.media.origin_password)
        http_socket = stack.enter_context(bind(settings.http, "--http"))
        bind(settings.listen, "--listen").close()

        redis = await enter(aclosing(Redis(settings.redis)))
        postgres_clock = StoreClock()
        database = await enter(Database(settings.postgres, _VALUE_CONNECTIONS, postgres_clock))
        # Leases have connections of their own, so that no load on values can delay a renewal.
        lease_database = await enter(Database(settings.postgres, _LEASE_CONNECTIONS, postgres_clock))
        deadline = now() + settings.connect_timeout
        redis_identity = await _patiently(redis.identify, deadline)
        await _patiently(partial(schema.migrate, database, schema.migrations()), deadline)

        server_id, tasks = secrets.token_hex(8), Tasks()
        stack.push_async_callback(tasks.cancel)
        audience, peers = Audience(settings.directory_entries), Peers(tasks)
        policies = Policies(database, audience.tell)
        register = Register(lease_database, server_id)
        membership = Membership(server_id, settings.lease, register, redis, audience, peers, policies.catch_up)
        announcer = Announcer(audience, peers, lambda: policies.revision, settings.lease)
        turns, wakeups = Turns(), Wakeups(audience, peers)
        values = Values(membership, policies, PostgresStore(database), audience, announcer, turns)
        claims = Claims(membership, values.store_of, audience.waiters, announcer)
        stack.push_async_callback(_last_hits, values)
        tasks.repeat(audience.directory.expire, _EXPIRE_SECONDS)
        tasks.repeat(values.hits.flush, _WRITE_HITS_SECONDS)
        tasks.repeat(partial(sweeper.sweep, database), _SWEEP_SECONDS)

        listener = GrpcListener(_SERVICES, membership.is_serving)
        add_ValueServiceServicer_to_server(ValueService(values, audience.reads), listener.server)
        add_ComputeServiceServicer_to_server(ComputeService(values, claims, audience.reads, tasks), listener.server)
        add_NamespaceServiceServicer_to_server(NamespaceService(policies, membership, announcer), listener.server)
        add_LockServiceServicer_to_server(LockService(database, wakeups, tasks), listener.server)
        add_IdempotencyServiceServicer_to_server(IdempotencyService(database, wakeups, turns), listener.server)
        add_CounterServiceServicer_to_server(CounterService(database), listener.server)
        add_LinkServiceServicer_to_server(LinkService(membership, audience, values, claims), listener.server)
        add_PeerServiceServicer_to_server(PeerService(server_id, audience, policies.catch_up), listener.server)
        await enter(
            serving_media(listener.server, settings.media, adapter, database, membership, audience, peers, announcer)
        )
        address = listener.listen(settings.listen, "--listen")
        await enter(listener.serving())
        http = await enter(serving_http(probe_app(membership.is_serving, lambda: audience.reads), http_socket))

        membership.start(str(settings.advertise or reachable(address)), redis_identity)
        stack.push_async_callback(membership.stop)
        await membership.wait_until_serving()
        await listener.report_health()
        yield {"grpc": address, "http": http}


async def _patiently(attempt: Callable[[], Awaitable[T]], deadline: float) -> T:
    while True:
        try:
            return await attempt()
        except Unavailable:
            if now() >= deadline:
                raise
        await asyncio.sleep(0.05)


async def _last_hits(values: Values) -> None:
    with suppress(Unavailable):
        await values.hits.flush()
