"""Which socket or address a client ends up on."""

import asyncio
import socket
import stat
from contextlib import ExitStack

import psutil
import pytest

from tests.support.engines import Authority
from tests.support.waiting import until
from warmside import AsyncClient, Client, Tls
from warmside.wire.address import FAST_SOCKET_NAME, SOCKET_NAME


def set_with_both(address, namespace, **options):
    async def set_concurrently():
        async with AsyncClient(address, namespace, **options) as cache:
            return await cache.set("k", 1)

    with Client(address, namespace, **options) as cache:
        return cache.set("k", 1) < asyncio.run(set_concurrently())


def test_the_fast_socket_is_enough(site, namespace):
    (folder := site.folder / namespace).mkdir()
    (folder / FAST_SOCKET_NAME).symlink_to(site.a.address / FAST_SOCKET_NAME)
    assert set_with_both(folder, namespace)


def test_both_sockets_have_the_same_permissions(site):
    fast, slow = ((site.a.address / name).stat() for name in (FAST_SOCKET_NAME, SOCKET_NAME))
    assert (fast.st_mode, fast.st_gid, fast.st_mode & stat.S_IRWXO) == (slow.st_mode, slow.st_gid, 0)


def test_a_name_with_several_addresses_leads_to_the_one_that_answers(site, namespace, monkeypatch):
    look_up = socket.getaddrinfo
    with ExitStack() as stack:
        silent, refusing = stack.enter_context(socket.create_server(("127.0.0.1", 0))), socket.socket()
        stack.enter_context(refusing).bind(("127.0.0.1", 0))
        places = silent.getsockname(), refusing.getsockname(), ("127.0.0.1", site.first.port)

        def resolve(host, port, family=0, type=0, proto=0, flags=0):
            if host != "cache.test" or flags & socket.AI_NUMERICHOST:
                return look_up(host, port, family, type, proto, flags)
            return [(socket.AF_INET, socket.SOCK_STREAM, 0, "", place) for place in places]

        monkeypatch.setattr(socket, "getaddrinfo", resolve)
        assert set_with_both("cache.test:7400", namespace)


def test_ipv6_with_tls(fleet):
    if not any(each.address == "::1" for each in psutil.net_if_addrs().get("lo", ())):
        pytest.skip("this machine has no IPv6 loopback")
    authority = Authority(fleet.folder)
    cert, key = authority.issue("server", "::1")
    server = fleet.server(listen="[::1]:0", tls_cert=cert, tls_key=key, tls_ca=authority.file)
    assert set_with_both(server.address, "n", tls=Tls(authority.file))
    (fleet.origin / "file").write_bytes(b"content")
    cache = fleet.sidecar(server, tls_ca=authority.file).client("n")
    with until(lambda: cache.files.open("file")) as file:
        assert (cache.get("k"), file.read()) == (1, b"content")
