"""Viewers and streams, while their sidecar stops and starts again."""

import asyncio
import gc
import os
import signal
import socket
import ssl
import time
from contextlib import closing
from http.client import HTTPConnection, HTTPSConnection, IncompleteRead
from urllib.parse import urlsplit

import pytest
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
from grpc_health.v1.health_pb2_grpc import HealthStub

from tests.support.engines import Authority
from tests.support.waiting import background, until
from tests.support.web import fetch, opened
from warmside import AsyncClient, LimitReached

SIZE = 48 << 20
long = pytest.mark.long


@pytest.fixture
def start(fleet):
    """Starts a server with one slot, and two hosts. The first keeps its HTTP port through a restart."""
    (fleet.origin / "title").mkdir()
    (fleet.origin / "title/film").touch()
    os.truncate(fleet.origin / "title/film", SIZE)

    def start(**settings):
        own, other = fleet.sidecars(*[fleet.server(max_streams=1, lease=10, **settings)] * 2)
        own.settings["http"] = own.child.addresses["http"]
        return own, other

    return start


def status(url, via=None):
    return fetch(url, {"Range": "bytes=0-1"}, via=via).status


def refuses_connections(sidecar):
    try:
        sidecar.http("/healthz")
    except OSError:
        return True
    return False


def hold_expiry(fleet):
    return fleet.sql("SELECT max(expires_at) FROM warmside.holds")[0][0]


def test_a_response_in_flight_is_finished_and_nothing_new_is_taken(start):
    own, _ = start()
    cache, health = own.client(), HealthStub(own.channel())
    with (
        cache.files.stream("title/film", "kim") as stream,
        opened(stream.url) as viewer,
        closing(HTTPConnection(own.settings["http"], timeout=30)) as idle,
    ):
        idle.request("GET", "/healthz")
        idle.getresponse().read()
        own.child.process.send_signal(signal.SIGTERM)
        until(lambda: refuses_connections(own))
        assert idle.sock.recv(1) == b""
        assert health.Check(HealthCheckRequest()).status == HealthCheckResponse.NOT_SERVING
        cache.set("k", "apps are served meanwhile")
        assert len(viewer.read()) == SIZE
        assert own.child.process.wait(30) == 0


@long
def test_a_slow_viewer_gets_the_end_of_its_response_over_tls(fleet):
    (fleet.origin / "film").write_bytes(content := os.urandom(12 << 20))
    cert, key = (authority := Authority(fleet.folder)).issue("host")
    sidecar = fleet.sidecar(fleet.server(lease=10), http_tls_cert=cert, http_tls_key=key)
    (cache := sidecar.client()).files.warm("film")
    url, context = urlsplit(cache.files.url("film")), ssl.create_default_context(cafile=authority.file)
    with closing(HTTPSConnection(url.netloc, context=context, timeout=30)) as viewer:
        viewer.request("GET", f"{url.path}?{url.query}")
        viewer.sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 64 << 10)
        response, received = viewer.getresponse(), bytearray()
        sidecar.child.process.send_signal(signal.SIGTERM)
        while piece := response.read(64 << 10):
            received += piece
            time.sleep(0.005)  # This pace keeps the buffers full.
    assert (len(received), received == content, sidecar.child.process.wait(30)) == (len(content), True, 0)


@long
def test_a_viewer_who_reads_nothing_does_not_keep_it_from_stopping(start):
    own, _ = start()
    with opened(own.client().files.url("title/film")) as viewer:
        own.child.process.send_signal(signal.SIGTERM)
        assert own.child.process.wait(30) == 0
        with pytest.raises((IncompleteRead, ConnectionError)):
            viewer.read()


@pytest.mark.parametrize(
    ("end", "folder"),
    [("stop", False), pytest.param("stop", True, marks=long), pytest.param("kill", False, marks=long)],
)
def test_a_stream_outlasts_a_restart_and_keeps_its_one_slot(fleet, start, end, folder):
    own, other = start(slot_grace=30)
    rival = other.client()
    with own.client().files.stream("title/film", "kim", folder=folder) as stream:
        ending = background(stream.wait_until_ended)
        getattr(own.child, end)()
        left_at = hold_expiry(fleet)
        assert status(stream.url, other) == 206
        with pytest.raises(LimitReached):
            rival.files.stream("title/film", "lee")
        own.start()
        assert status(stream.url) == 206
        renewals = set()
        until(lambda: renewals.add(hold_expiry(fleet)) or len(renewals - {left_at}) >= (2 if folder else 1))
        stream.renew()
        assert not ending.done()
    assert (ending.result(30), status(stream.url), status(stream.url, other)) == ("the stream was closed", 403, 403)
    assert rival.acquire_slot("lee").granted


def test_a_slot_that_ended_during_the_restart_stays_ended(start):
    own, other = start(slot_grace=600)
    stream, rival = own.client().files.stream("title/film", "kim"), other.client()
    own.child.stop()
    assert rival.release_slot("kim")
    assert status(stream.url, other) == 403
    own.start()
    assert (status(stream.url), "freed" in stream.wait_until_ended()) == (403, True)
    until(lambda: rival.acquire_slot("lee").granted)


@long
def test_a_sidecar_that_stays_away_loses_its_slots_after_the_grace_time(start):
    own, other = start(slot_grace=2)
    stream, rival = own.client().files.stream("title/film", "kim"), other.client()
    ending = background(stream.wait_until_ended)
    own.child.stop()
    until(lambda: rival.acquire_slot("lee").granted)
    assert ("sidecar" in ending.result(30), status(stream.url, other)) == (True, 403)


@long
def test_a_resumed_stream_keeps_its_path_and_frees_its_slot_when_it_is_dropped(fleet, start):
    own, other = start()
    (fleet.origin / "short").write_text("content")
    cache = own.client()
    cache.files.warm("short")
    stream = cache.files.stream("short", "kim")
    own.child.stop()
    left_at = hold_expiry(fleet)
    own.start()
    renewals = set()
    until(lambda: renewals.add(hold_expiry(fleet)) or len(renewals - {left_at}) >= 2)
    cache.files.evict("short")
    with open(stream.path) as file:
        assert file.read() == "content"
    del stream
    gc.collect()
    until(lambda: other.client().acquire_slot("lee").granted, seconds=20)


async def test_the_async_client_resumes_too(fleet, start):
    own, _ = await asyncio.to_thread(start)
    async with AsyncClient(own.address) as cache, cache.files.stream("title/film", "kim") as stream:
        await asyncio.to_thread(own.child.stop)
        left_at = hold_expiry(fleet)
        await asyncio.to_thread(own.start)
        await asyncio.to_thread(until, lambda: hold_expiry(fleet) > left_at)
        assert await cache.release_slot("kim")
        assert "freed" in await stream.wait_until_ended()
