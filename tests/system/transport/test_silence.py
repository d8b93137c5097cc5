"""A firewall forgets connections without a word. Each is noticed and replaced, and a slow one is left alone."""

import asyncio
import os
import time
from contextlib import suppress
from functools import partial

import pytest

from tests.support.waiting import background, together, until
from warmside import AsyncClient, Client, OutcomeUnknown, Overloaded
from warmside.wire.limits import MIB

pytestmark = pytest.mark.long  # Silence takes time.
PATIENCE = 25


class Firewall:
    """Stands before a server, for callers of any kind."""

    def __init__(self, fleet, **settings):
        self.server = fleet.server(lease=10, **settings)
        self.proxy = fleet.proxy(self.server.port, recording=False)
        self.direct = self.server.client()


@pytest.fixture
def firewall(fleet):
    return Firewall(fleet)


def client_behind(fleet, proxy, **options):
    return fleet.stack.enter_context(Client(proxy.address, **options))


def test_a_sync_client_and_its_streams_go_on(fleet, firewall):
    (fleet.origin / "film").write_bytes(b"film")
    cache = client_behind(fleet, firewall.proxy, timeout=PATIENCE)
    with cache.watch() as changes, cache.events.subscribe(["content_added"]) as events:
        cache.set("k", 1)
        assert next(changes).key == "k"
        firewall.proxy.forget()
        firewall.direct.events.publish("content_added", "film")
        change, event, value = background(next, changes), background(next, events), background(cache.get, "k")
        assert (change.result(PATIENCE).kind, event.result(PATIENCE).path, value.result()) == ("missed", "film", 1)
        firewall.direct.set("later", 2)
        assert next(changes).key == "later"


async def test_an_async_client_and_its_streams_go_on(fleet, firewall):
    (fleet.origin / "film").write_bytes(b"film")
    async with (
        AsyncClient(firewall.proxy.address, timeout=PATIENCE) as cache,
        cache.watch() as changes,
        cache.events.subscribe(["content_added"]) as events,
        asyncio.timeout(PATIENCE),
    ):
        await cache.set("k", 1)
        assert (await anext(changes)).key == "k"
        firewall.proxy.forget()
        firewall.direct.events.publish("content_added", "film")
        change, event, value, write = await asyncio.gather(
            anext(changes), anext(events), cache.get("k"), cache.set("lost", 1), return_exceptions=True
        )
        assert (change.kind, event.path, value, type(write)) == ("missed", "film", 1, OutcomeUnknown)
        await cache.set("later", 2)
        assert (await anext(changes)).key == "later"


def test_a_write_is_not_entrusted_to_a_sync_clients_idle_connection(fleet, firewall):
    cache = client_behind(fleet, firewall.proxy)
    cache.set("k", 1)
    time.sleep(2.5)
    cache.set("k", 2)
    assert len(firewall.proxy.connections) == 1
    firewall.proxy.forget()
    time.sleep(2.5)
    cache.set("k", 3)
    assert firewall.direct.get("k") == 3


def test_a_sidecars_calls_beside_the_link_go_on(fleet, firewall):
    films = {name: os.urandom(MIB) for name in ("first", "second")}
    for name, content in films.items():
        (fleet.origin / name).write_bytes(content)
    cache = fleet.sidecar(firewall.proxy).client(timeout=PATIENCE)
    with cache.watch() as changes:
        assert cache.files.open("first").read() == films["first"]
        opened = cache.files.open("second")
        firewall.proxy.forget(first=1)  # All except the Link.
        change, content = background(next, changes), background(opened.read)
        listing = background(cache.files.list_folder)
        assert (change.result(PATIENCE).kind, content.result()) == ("missed", films["second"])
        assert len(listing.result().entries) == 2
        firewall.direct.set("later", 2)
        assert next(changes).key == "later"
    assert fleet.nodes[-1].child.log.read_text().count("linked to") == 1


async def test_pings_keep_quiet_connections_known_to_a_firewall(fleet, firewall):
    firewall.proxy.idle_limit = 5
    for name in "ab":
        (fleet.origin / name).write_bytes(bytes(MIB))
    hosted = fleet.sidecar(firewall.proxy).client()
    hosted.files.open("a").read()
    async with AsyncClient(firewall.proxy.address) as cache, cache.watch() as changes:
        with hosted.watch() as relayed, client_behind(fleet, firewall.proxy).watch() as unread:
            connections = len(firewall.proxy.connections)
            await asyncio.sleep(15)
            await cache.set("k", 1)
            assert [(await anext(changes)).key, next(relayed).key, next(unread).key] == ["k"] * 3
            assert hosted.files.open("b").read() == bytes(MIB)
            assert len(firewall.proxy.connections) == connections


def test_servers_replace_their_connections_to_each_other(fleet):
    first = fleet.server(lease=10)
    proxy = fleet.proxy(first.port, recording=False)
    first.child.stop()
    reader = fleet.sidecar(first.start(advertise=proxy.address)).client()
    cache = fleet.server(lease=10).client(timeout=PATIENCE)

    def use(value):
        """The first server reads about half of the files for the second."""
        cache.set("k", value)
        assert reader.get("k") == value
        for name in (f"{value}-{number}" for number in range(16)):
            (fleet.origin / name).write_bytes(content := os.urandom(MIB // 4))
            assert cache.files.open(name).read() == content

    use(1)
    known = len(proxy.connections)
    proxy.forget()
    until(lambda: len(proxy.connections) > known, PATIENCE)  # With no write that would notice it.
    use(2)


async def test_a_slow_connection_is_not_cut_off(fleet, firewall):
    value = os.urandom(3 * MIB)
    firewall.direct.set("large", value)
    (fleet.origin / "film").write_bytes(value)
    blocking = client_behind(fleet, firewall.proxy, timeout=100)
    opened = fleet.sidecar(firewall.proxy).client(timeout=100).files.open("film")
    async with (
        AsyncClient(firewall.proxy.address, timeout=100) as reader,
        AsyncClient(firewall.proxy.address, timeout=100) as writer,
    ):
        firewall.proxy.bytes_per_second = len(value) / 20
        *read, _, _ = await asyncio.gather(
            reader.get("large"),
            asyncio.to_thread(blocking.get, "large"),
            asyncio.to_thread(opened.read),
            writer.set("async", value),
            asyncio.to_thread(blocking.set, "sync", value),
        )
    assert [*read, firewall.direct.get("async"), firewall.direct.get("sync")] == [value] * 5
    assert len(firewall.proxy.connections) == 7  # Two for each kind of client, and the sidecar's three.


async def test_a_blocked_event_loop_does_not_blame_the_server(firewall):
    async with AsyncClient(firewall.proxy.address) as cache, cache.watch() as changes:
        time.sleep(25)  # noqa: ASYNC251
        await cache.set("k", 1)
        assert ((await anext(changes)).key, len(firewall.proxy.connections)) == ("k", 1)


@pytest.mark.timeout(200)
def test_a_server_drops_a_caller_that_has_vanished(fleet, firewall):
    held = firewall.direct.locks.acquire("job", ttl=600)
    cache = client_behind(fleet, firewall.proxy)
    waiting = background(cache.locks.acquire, "job", wait=600)
    until(lambda: fleet.sql("SELECT FROM warmside.lock_waiters"))
    firewall.proxy.refusing = True
    firewall.proxy.forget()
    until(lambda: not fleet.sql("SELECT FROM warmside.lock_waiters"), 100)
    firewall.direct.locks.release("job", held.owner, held.token)
    firewall.proxy.heal()
    assert waiting.result(PATIENCE).token > held.token


@pytest.mark.breaks_stores
def test_no_write_is_entrusted_to_an_idle_connection_to_a_store(fleet):
    (redis, redis_url), postgres = fleet.redis_proxy(), fleet.proxy(fleet.postgres.port)
    server = fleet.server(redis=redis_url, postgres=fleet.postgres_url_through(postgres), lease=10)
    caches = [server.client("durable" if number % 2 else f"volatile-{number}") for number in range(16)]

    def write(cache, key, value):
        while True:
            with suppress(Overloaded):  # So many new connections can be too much for a crowded machine.
                return cache.set(key, value)

    def burst(value):
        """Slow stores make it use many connections."""
        redis.delay = postgres.delay = 0.03
        together([partial(write, cache, str(key), value) for key, cache in enumerate(caches)])
        redis.delay = postgres.delay = 0

    redis.idle_limit = postgres.idle_limit = 7
    for value in range(1, 3):
        burst(value)
        time.sleep(8 if value < 2 else 0)
    assert [cache.get(str(number)) for number, cache in enumerate(caches)] == [2] * 16


@pytest.mark.breaks_stores
def test_a_server_replaces_all_its_connections_to_the_stores(fleet):
    (fleet.origin / "film").write_bytes(b"film")
    (redis, redis_url), postgres = fleet.redis_proxy(), fleet.proxy(fleet.postgres.port)
    server = fleet.server(redis=redis_url, postgres=fleet.postgres_url_through(postgres), lease=10)
    cache, durable = server.client(), server.client("durable")
    with cache.events.subscribe(["content_added"]) as events:
        cache.set("k", 1)
        durable.set("k", 2)
        redis.forget()
        postgres.forget()
        assert (cache.get("k"), durable.get("k"), cache.increment("n")) == (1, 2, 1)
        cache.events.publish("content_added", "film")
        assert background(next, events).result(PATIENCE).path == "film"
