"""The fleet's stream slots."""

import os
import random
import subprocess
import sys
import threading
import time
from functools import partial
from http.client import IncompleteRead
from urllib.parse import urlsplit

import grpc
import pytest

from tests.support.fleet import Fleet, sql
from tests.support.waiting import background, together, until
from tests.support.web import fetch, opened
from warmside import Conflict, LimitReached, NotFound
from warmside.v1.slots_pb2 import AcquireSlotRequest
from warmside.v1.slots_pb2_grpc import SlotServiceStub


@pytest.fixture(scope="module")
def cinema(postgres):
    """Three slots, on two hosts with a server each."""
    with Fleet(postgres) as fleet:
        (fleet.origin / "film").touch()
        os.truncate(fleet.origin / "film", 1 << 30)
        fleet.first, fleet.second = fleet.servers({}, {}, max_streams=3, max_streams_per_user=2, max_queue=20, lease=10)
        fleet.hosts = fleet.sidecars(fleet.first, fleet.second, disk=0)
        yield fleet


@pytest.fixture
def a(cinema):
    yield (cache := cinema.hosts[0].client())
    for (holder,) in cinema.sql("SELECT holder FROM warmside.slots"):
        cache.release_slot(holder.decode())


@pytest.fixture
def b(cinema):
    return cinema.hosts[1].client()


def counts(cache):
    stats = cache.files.stats()
    return stats.active_streams, stats.queued_streams


def status(url, via=None):
    return fetch(url, {"Range": "bytes=0-1"}, via=via).status


def test_the_fourth_user_is_queued_and_gets_the_next_free_slot(cinema, a, b):
    events, direct = a.events.subscribe("rate_limit_exceeded"), cinema.second.client()
    slots = [cache.acquire_slot(f"u{number}") for number, cache in enumerate((a, b, direct, a, b), start=1)]
    assert [(slot.granted, slot.position) for slot in slots] == [(True, 0)] * 3 + [(False, 1), (False, 2)]
    assert (b.acquire_slot("u1").granted, b.acquire_slot("u4").position, counts(a)) == (True, 1, (3, 2))
    assert (a.release_slot("a stranger"), a.renew_slot("a stranger").granted, counts(a)) == (False, False, (3, 2))
    event = next(event for event in events if event.user == "u4")
    assert event.details == {"active_streams": 3, "limit": 3, "queue_length": 1, "queued": True}

    assert b.release_slot("u1")
    assert (a.renew_slot("u4").granted, a.renew_slot("u5").position, b.release_slot("u1")) == (True, 1, False)
    assert a.acquire_slot("u1").position == 2


def test_a_waiter_is_told_its_position_and_is_pushed_its_grant(a, b):
    for number in range(5):
        a.acquire_slot(f"u{number}")
    positions = {"plain": [], "stream": []}
    plain = background(b.acquire_slot, "plain", wait=60, on_queued=positions["plain"].append)
    until(lambda: positions["plain"])
    stream = background(b.files.stream, "film", "stream", wait=60, on_queued=positions["stream"].append)

    def both_have_heard(position):  # Of two quick moves, a waiter may hear only the second.
        return position in positions["stream"] and (position - 1 in positions["plain"] or plain.done())

    for position, leaver in ((4, "u3"), (3, "u0"), (2, "u1"), (1, "u2")):
        until(partial(both_have_heard, position))
        a.release_slot(leaver)
    with stream.result(3) as playing:
        assert (plain.result(3).granted, status(playing.url)) == (True, 206)
    assert positions == {"plain": [3, 2, 1], "stream": [4, 3, 2, 1]}


def test_a_refused_stream_is_not_queued_and_the_queue_is_bounded(a, b):
    for number in range(3):
        a.acquire_slot(f"u{number}")
    views = a.files.stat("film").views
    for wait in (0, 0.2):
        with pytest.raises(LimitReached):
            b.files.stream("film", "late", wait=wait)
        assert counts(a) == (3, 0)
    with pytest.raises(NotFound):
        b.files.stream("absent", "late", wait=60)
    assert a.files.stat("film").views == views
    assert b.acquire_slot("patient", wait=0.2).position == 1
    assert [a.acquire_slot(f"q{number}").position for number in range(19)][-1] == 20
    with pytest.raises(LimitReached, match="queue is full"):
        a.acquire_slot("one too many")


def test_a_user_at_the_limit_is_passed_by(a):
    assert [a.acquire_slot("kim", holder=device).position for device in ("tv", "phone", "tablet")] == [0, 0, 1]
    assert a.acquire_slot("lee").granted
    a.release_slot("tv")
    assert a.renew_slot("tablet").granted


def test_a_url_lives_and_dies_with_its_slot_on_every_host(cinema, a, b):
    with a.files.stream("film", "kim") as first:
        with b.files.stream("film", "kim") as second:
            assert counts(a) == (1, 0)
        assert [status(url, via) for url in (first.url, second.url) for via in cinema.hosts] == [206] * 4
    assert [status(first.url, via) for via in cinema.hosts] == [403, 403]
    assert counts(a) == (0, 0)

    with a.files.stream("film", "kim", holder="tv") as stream, opened(stream.url, via=cinema.hosts[1]) as viewer:
        assert status(first.url) == 403
        stream.renew()
        b.events.publish("stream_ended", "the one before", user="kim")
        assert status(stream.url) == 206
        b.events.publish("stream_ended", "film", user="kim")
        assert (counts(a), status(stream.url), "freed" in stream.wait_until_ended()) == ((0, 0), 403, True)
        with pytest.raises((IncompleteRead, ConnectionError)):
            viewer.read()
        with pytest.raises(Conflict):
            stream.renew()


def test_a_slot_is_freed_when_its_process_dies_but_not_when_redis_does(cinema, a, b):
    program = f"import warmside; s = warmside.Client('{cinema.hosts[0].address}').files.stream('film', 'u'); input('!')"
    with subprocess.Popen([sys.executable, "-c", program], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as player:
        assert player.stdout.read(1) == b"!"
        player.kill()
    until(lambda: counts(b) == (0, 0), seconds=10)

    with a.files.stream("film", "playing") as stream:
        assert [b.acquire_slot(user).position for user in "xyz"] == [0, 0, 1]
        cinema.valkey.child.kill()
        assert (counts(a), status(stream.url)) == ((3, 1), 206)
        [(epoch,)] = cinema.sql("SELECT epoch FROM warmside.fleet")
        cinema.valkey.start()
        until(lambda: cinema.sql("SELECT count(*) FROM warmside.servers WHERE epoch > $1", epoch) == [(2,)])
        until(lambda: counts(a) == counts(b) == (3, 1) and status(stream.url) == 206)
    assert b.renew_slot("z").granted


def test_never_one_more_than_the_limit(a, b):
    playing, most, lock = set(), [], threading.Lock()

    def viewer(number):
        chance = random.Random(number)
        for _ in range(5):
            with chance.choice((a, b)).files.stream("film", f"u{number}", wait=60) as stream:
                with lock:
                    playing.add(number)
                    most.append(len(playing))
                assert status(stream.url) == 206
                playing.remove(number)

    together([partial(viewer, number) for number in range(12)])
    assert (len(most), max(most) <= 3, counts(a)) == (60, True, (0, 0))


def test_idle_slots_a_limit_for_each_host_and_a_host_that_is_cut_off(fleet):
    (fleet.origin / "film").write_text("content")
    server = fleet.server(max_streams=3, max_streams_per_host=2, slot_idle=6, slot_grace=3)
    proxy = fleet.proxy(server.port)
    remote, near = (sidecar.client() for sidecar in fleet.sidecars(proxy, server))
    remote.files.warm("film")
    stream = remote.files.stream("film", "watching")
    assert [remote.acquire_slot(user).position for user in ("idle", "third on its host")] == [0, 1]
    assert (remote.release_slot("third on its host"), near.acquire_slot("renewing").granted) == (True, True)

    def keep_going():
        assert (status(stream.url), near.renew_slot("renewing").granted) == (206, True)
        return counts(near) == (2, 0)

    until(keep_going)
    assert not near.renew_slot("idle").granted
    stream.renew()
    direct = server.client()
    assert [direct.acquire_slot(user).position for user in ("fills the house", "next")] == [0, 1]

    proxy.refusing = True
    proxy.cut()
    cut_at = time.monotonic()
    assert status(stream.url) == 206
    assert direct.release_slot("watching")  # Its host does not hear of it, so the slot is not free yet.

    def next_is_granted():
        granted = [direct.renew_slot(user).granted for user in ("renewing", "fills the house", "next")][-1]
        assert not (granted and status(stream.url) == 206)
        return granted

    until(next_is_granted)
    assert time.monotonic() > cut_at + 3
    assert "disconnected" in stream.wait_until_ended()


@pytest.mark.breaks_stores
def test_slots_are_still_renewed_after_postgres_has_refused_a_login(fleet):
    (fleet.origin / "film").write_text("content")
    cache = fleet.sidecar(fleet.server(slot_grace=2, lease=5)).client()
    cache.acquire_slot("u")
    database, administer = urlsplit(fleet.postgres_url).path[1:], partial(sql, fleet.postgres.url())
    administer(f"ALTER DATABASE {database} ALLOW_CONNECTIONS false")
    until(lambda: not administer("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = $1", database))
    administer(f"ALTER DATABASE {database} RENAME TO away_{database}")
    back_at = time.monotonic() + 0.8
    until(lambda: time.monotonic() > back_at)
    administer(f"ALTER DATABASE away_{database} RENAME TO {database}")
    administer(f"ALTER DATABASE {database} ALLOW_CONNECTIONS true")
    with until(lambda: cache.files.stream("film", "u")) as stream:
        long_enough = time.monotonic() + 3.6
        until(lambda: time.monotonic() > long_enough)
        assert status(stream.url) == 206


def test_a_take_that_is_not_answered_may_have_been_applied(fleet):
    proxy = fleet.proxy(fleet.postgres.port)
    server = fleet.server(postgres=fleet.postgres_url_through(proxy))
    proxy.gate(b"the-stalled-viewer", "up")
    with pytest.raises(grpc.RpcError) as failure:
        SlotServiceStub(fleet.sidecar(server).channel()).AcquireSlot(AcquireSlotRequest(user="the-stalled-viewer"))
    assert (failure.value.code(), failure.value.trailing_metadata()) == (grpc.StatusCode.UNAVAILABLE, ())
