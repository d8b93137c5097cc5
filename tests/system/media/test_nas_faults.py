"""A real Samba that is slow, breaks its connections, dies and returns."""

import getpass
import os
import resource
import socket
from contextlib import ExitStack, aclosing
from functools import partial
from http.client import IncompleteRead

import pytest

from tests.support.command import complaint, warmside
from tests.support.samba import PASSWORD, share_origin
from tests.support.waiting import background, together, until
from tests.support.web import fetch, opened
from warmside import Conflict, NotFound, PermissionDenied, Unavailable
from warmside_server.origin.smb import SmbAdapter

MIB = 1 << 20


@pytest.fixture
def samba(fleet):
    return share_origin(fleet)


def test_through_an_outage_of_the_nas_and_of_every_server(fleet, samba):
    content = os.urandom(3 * MIB)
    for name in ("cached", "cold"):
        (fleet.origin / name).write_bytes(content)
    server = fleet.server(origin=samba.url())
    sidecar, strict = fleet.sidecar(server), fleet.sidecar(server, stale_files="refuse")
    cache, in_transition = sidecar.client(), sidecar.client(timeout=0.5)
    for host in (cache, strict.client()):
        host.files.warm("cached")
    urls = {name: cache.files.url(name) for name in ("cached", "cold")}
    events = cache.events.subscribe(["nas_unavailable", "nas_recovered"])
    assert cache.files.stats().origin_state == "healthy"

    def check_outage():
        with cache.files.open("CACHED") as file:
            assert (file.read(), file.stale, cache.files.stat("cached").stale) == (content, True, True)
        response = fetch(urls["cached"], via=sidecar)
        assert (response.body, response.headers["X-Warmside-Stale"]) == (content, "true")
        assert fetch(urls["cold"], via=sidecar).status == fetch(urls["cached"], via=strict).status == 503
        for name in ("cold", "never existed"):
            with pytest.raises(Unavailable):
                in_transition.files.open(name)

    samba.stop()
    check_outage()
    down = next(events)
    assert (down.type, set(down.details)) == ("nas_unavailable", {"error", "last_success", "next_retry"})
    assert down.details["last_success"] < down.details["next_retry"]
    assert cache.files.stats().origin_state == "unavailable"
    samba.start()
    assert next(events).type == "nas_recovered"
    until(lambda: not cache.files.stat("cached").stale)
    assert cache.files.stats().origin_state == "degraded"

    server.child.kill()
    sidecar.child.kill()
    sidecar.start()
    check_outage()
    assert fetch(cache.files.url("cached")).body == content
    with pytest.raises(Unavailable):
        in_transition.files.stream("cached", user="slots never fall back")
    assert (cache.files.stats().origin_state, cache.files.stats().files_on_disk) == ("unknown", 1)


def test_broken_connections_a_restart_and_a_hang_in_the_middle_of_a_file(fleet, samba):
    content, proxy = os.urandom(96 * MIB), fleet.proxy(samba.port)
    for name in "abc":
        (fleet.origin / name).write_bytes(content)
    cache = fleet.sidecar(fleet.server(origin=samba.url(port=proxy.port), origin_timeout=2, lease=5)).client()
    with cache.files.open("a") as file:
        for start in range(0, len(content), 24 * MIB):
            assert file.read(24 * MIB) == content[start : start + 24 * MIB]
            proxy.cut()
    assert b"\xfeSMB" in proxy.seen["down"][:100]

    with opened(cache.files.url("b")) as response:
        first = response.read(MIB)
        samba.stop()
        rest = background(response.read)
        until(lambda: cache.files.stats().origin_state != "healthy")
        samba.start()
        assert first + rest.result(60) == content

    with opened(cache.files.url("c")) as response:
        response.read(MIB)
        hangs = [proxy.gate(b"\xfeSMB", "down") for _ in range(100)]
        with pytest.raises((IncompleteRead, ConnectionError)):
            response.read()
    stats = cache.files.stats()
    assert (stats.origin_state, "within 2 s" in stats.origin_error) == ("unavailable", True)
    for gate in hangs:
        gate.opened.set()
    assert until(lambda: cache.files.open("c").read(10)) == content[:10]


def test_hosts_on_different_servers_share_one_read_of_a_cold_file(fleet, samba):
    content = os.urandom(20 * MIB)
    (fleet.origin / "f").write_bytes(content)
    servers = fleet.servers({}, {}, origin=samba.url(), lease=5)
    hosts = [sidecar.client() for sidecar in fleet.sidecars(*servers)]
    assert together([partial(lambda host: host.files.open("f").read(), host) for host in hosts * 2]) == [content] * 4
    assert sum(server.client().files.stats().origin_bytes_read for server in servers) == len(content)


def test_twin_names_a_locked_file_and_an_overwrite_that_leaves_no_trace(fleet, samba):
    for name in ("Clip", "clip"):
        (fleet.origin / name).write_text(name)
    cache = fleet.sidecar(fleet.server(origin=samba.url(), version_check=10)).client()
    assert [cache.files.open(name).read() for name in ("Clip", "clip")] == [b"Clip", b"clip"]

    with samba.opened("upload", "wb", share_access=None):
        for _ in range(5):
            with pytest.raises(Conflict, match="locked"):
                cache.files.stat("upload")
    assert cache.files.stats().origin_error is None

    for content in (b"old" * MIB, b"new" * MIB):
        (fleet.origin / "f").write_bytes(content)
        os.utime(fleet.origin / "f", (1e9, 1e9))
        cache.events.publish("content_deleted", "f")
        assert cache.files.open("f").read() == content


def test_a_server_that_starts_before_its_mount_deletes_nothing(fleet):
    for name in ("cached", "cold"):
        (fleet.origin / name).write_text(name)
    server = fleet.server()
    cache = fleet.sidecar(server).client()
    cache.files.warm("cached")
    server.child.stop()
    fleet.origin.rename(fleet.folder / "share")
    fleet.origin.mkdir()
    server.start()
    with pytest.raises(Unavailable, match="mounted"):
        cache.files.stat("cold")
    assert cache.files.stat("cached").stale


async def test_the_setting_that_closes_the_one_link_which_samba_hides(fleet):
    (fleet.origin / "root").mkdir()
    for name in ("beside", "root/inside"):
        (fleet.origin / name).write_text(name)
    (fleet.origin / "root/link").symlink_to("../beside")
    samba = share_origin(fleet, follow_symlinks="no")
    async with aclosing(SmbAdapter(samba.url("root"), None)) as adapter:
        assert (await adapter.read("inside", 0, 11))[0] == b"root/inside"
        with pytest.raises((NotFound, PermissionDenied)):
            await adapter.read("link", 0, 6)


async def test_descriptors_above_1023_and_encryption(fleet, samba):
    (fleet.origin / "f").write_bytes(content := b"in the clear" * 10_000)
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    for query, is_visible in (("", True), ("?encrypt=true", False)):
        proxy = fleet.proxy(samba.port)
        adapter = SmbAdapter(samba.url(query, proxy.port), None)
        with ExitStack() as descriptors:
            for _ in range(1100):
                descriptors.callback(os.close, os.dup(0))
            assert (await adapter.read("f", 0, len(content)))[0] == content
        await adapter.aclose()
        assert (b"in the clear" in proxy.seen["down"]) == is_visible


async def test_bytes_that_are_damaged_on_the_way_fail_their_signature(fleet, samba, monkeypatch):
    (fleet.origin / "f").write_bytes(content := b"as it was sent" + bytes(100_000))
    receive = socket.socket.recv
    async with aclosing(SmbAdapter(samba.url(), None)) as adapter:
        with monkeypatch.context() as patch:
            patch.setattr(
                socket.socket, "recv", lambda *arguments: receive(*arguments).replace(b"was sent", b"was lost")
            )
            with pytest.raises(Unavailable, match="signature"):
                await adapter.read("f", 0, len(content))
        assert (await adapter.read("f", 0, len(content)))[0] == content


def test_wrong_settings_are_named_and_an_outage_stops_no_start(fleet, samba):
    bare = f"smb://{samba.user}@127.0.0.1:{samba.port}"
    for origin, password, cause in (
        (f"{bare}/media", "hunter2", "password"),
        (f"{bare}/typo", PASSWORD, "no such share"),
        (f"{bare}/media?encrpyt=true", "hunter2", "takes a URL"),
    ):
        line = complaint(
            warmside("server", *fleet.server_flags(), f"--origin={origin}", env={"WARMSIDE_ORIGIN_PASSWORD": password}),
            2,
        )
        assert (cause in line, password in line) == (True, False)
    samba.stop()
    server = fleet.server(origin=samba.url())
    until(lambda: server.client().files.stats().origin_state == "unavailable")


def test_a_guest_share_is_an_explicit_choice_and_an_unreadable_folder_is_skipped(fleet):
    samba = share_origin(
        fleet,
        map_to_guest="bad user",
        guest_ok="yes",
        server_signing="auto",
        guest_account="nobody" if os.geteuid() == 0 else getpass.getuser(),
    )
    for folder in (fleet.folder, fleet.origin):
        folder.chmod(0o755)
    for name in ("#recycle", "private", "public"):
        (fleet.origin / name).mkdir(0o755 if name == "public" else 0)
    (fleet.origin / "public/f").write_bytes(content := os.urandom(MIB))
    bare = f"smb://127.0.0.1:{samba.port}/media"
    files, skipped = fleet.server(origin=f"{bare}?guest=true").client().files, []
    listed = [entry.path for entry in files.iter_folder(recursive=True, system_files=True, on_skipped=skipped.append)]
    assert (listed[-1], [entry.path for entry in skipped]) == ("public/f", ["#recycle", "private"])
    assert files.open("public/f").read() == content
    for origin in (bare, bare.replace("//", "//stranger:secret@")):
        assert "?guest=true" in complaint(warmside("server", *fleet.server_flags(), f"--origin={origin}"), 2)
    for name in ("#recycle", "private"):
        (fleet.origin / name).rmdir()


def test_a_password_file_loses_only_its_line_end(fleet):
    samba = share_origin(fleet, password=" pass word ")
    (fleet.folder / "secret").write_bytes(b"\xef\xbb\xbf pass word \r\n")
    origin = f"smb://{samba.user}@127.0.0.1:{samba.port}/media"
    assert (
        fleet.server(origin=origin, origin_password_file=fleet.folder / "secret").client().files.list_folder().entries
        == []
    )
