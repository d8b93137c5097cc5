"""Which server a sidecar links to."""

import threading
from types import SimpleNamespace

from tests.support.engines import Authority
from tests.support.fleet import freeze
from tests.support.waiting import background, until
from warmside import OutcomeUnknown
from warmside_cli.local.child import free_port

NAME = "servers.test"
_RESOLVER = f"""
import os, socket

def getaddrinfo(host, *arguments, original=socket.getaddrinfo, **options):
    hosts = open(os.environ["ADDRESSES"]).read().split() if host == {NAME!r} else [host]
    return [row for each in hosts for row in original(each, *arguments, **options)]

async def in_a_loop(loop, *arguments, **options):
    return getaddrinfo(*arguments, **options)

import uvloop
uvloop.Loop.getaddrinfo = in_a_loop
"""
"""Stands in for a cluster's DNS."""


def loads(*servers):
    return [int(server.metric("warmside_sidecars")) for server in servers]


def test_sidecars_spread_over_their_servers_and_again_after_a_restart(fleet):
    first, second = servers = fleet.servers({}, {}, lease=3)
    cache = fleet.sidecars(*[servers] * 4)[0].client()
    until(lambda: loads(first, second) == [2, 2])
    second.child.stop()
    until(lambda: loads(first) == [4])

    has_spread = threading.Event()

    def upload_slowly():
        yield b"before"
        assert has_spread.wait(60)
        yield b" and after"

    uploads = [
        background(node.client().files.put, f"f{number}", upload_slowly())
        for number, node in enumerate(fleet.nodes[2:])
    ]
    second.start()
    until(lambda: loads(first, second) == [2, 2])
    has_spread.set()
    assert [upload.result(60).size for upload in uploads] == [16] * 4
    assert cache.set("k", "v")


def test_calls_that_stayed_behind_in_a_move_end_when_their_server_freezes(fleet):
    first, second = servers = fleet.servers({}, {})
    second.child.stop()
    sidecars, has_frozen = fleet.sidecars(servers, servers), threading.Event()

    def upload_slowly():
        yield b"before"
        assert has_frozen.wait(60)
        yield b" and after"

    uploads = [
        background(sidecar.client(timeout=60).files.put, f"f{number}", upload_slowly())
        for number, sidecar in enumerate(sidecars)
    ]
    second.start()
    until(lambda: loads(first, second) == [1, 1])
    freeze(first.child)
    has_frozen.set()
    assert [type(upload.exception(30)) for upload in uploads] == [OutcomeUnknown] * 2


def test_a_sidecar_leaves_a_server_that_cannot_reach_redis(fleet):
    proxy, url = fleet.redis_proxy()
    first, second = servers = fleet.servers({"redis": url}, {}, lease=3)
    cache = fleet.sidecar(servers).client()
    assert loads(first, second) == [1, 0]
    proxy.refusing = True
    proxy.cut()
    until(lambda: cache.set("k", "v"))
    assert loads(first, second) == [0, 1]


def test_one_name_finds_every_server_even_with_tls(fleet):
    authority, port, addresses = Authority(fleet.folder), free_port(), fleet.folder / "addresses"
    ips = ["127.0.0.2", "127.0.0.3"]
    cert, key = authority.issue("server", NAME, *ips)
    servers = fleet.servers(
        *({"listen": f"{ip}:{port}"} for ip in ips), tls_cert=cert, tls_key=key, tls_ca=authority.file
    )
    (fleet.folder / "sitecustomize.py").write_text(_RESOLVER)
    (fleet.origin / "f").write_text("a film")
    addresses.write_text(ips[0])
    fleet.environment = {"PYTHONPATH": str(fleet.folder), "ADDRESSES": str(addresses)}
    caches = [
        each.client()
        for each in fleet.sidecars(*[SimpleNamespace(address=f"{NAME}:{port}")] * 2, tls_ca=authority.file)
    ]
    assert loads(*servers) == [2, 0]
    addresses.write_text(" ".join(ips))
    until(lambda: loads(*servers) == [1, 1])

    freeze(servers[0].child)  # Its node is lost, but the name still has its address.
    for cache in caches:
        until(lambda cache=cache: cache.set("k", "v") and cache.files.open("f").read() == b"a film")
