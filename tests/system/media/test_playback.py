"""Playback goes on while the NAS sleeps, a firewall forgets, a file is stuck, or a film is moved."""

import fcntl
import os
import signal
import time
from functools import partial
from http.client import IncompleteRead

import pytest
from playwright.sync_api import sync_playwright

from tests.support.origins import Bucket
from tests.support.samba import program, share_origin
from tests.support.videos import make_film
from tests.support.waiting import background, together, until
from tests.support.web import fetch, opened
from warmside import Conflict, PathUnavailable, Unavailable

pytestmark = pytest.mark.long

MIB = 1 << 20


def test_a_seek_waits_for_a_sleeping_nas_and_a_film_on_the_ssd_does_not(fleet):
    samba = share_origin(fleet)
    proxy = fleet.proxy(samba.port, recording=False)
    make_film(fleet.origin / "cold.mp4")
    for name in ("cached", "other"):
        (fleet.origin / name).write_text(name)
    files = fleet.sidecar(fleet.server(origin=samba.url(port=proxy.port), lease=10)).client().files
    files.warm("cached")
    cached_url = files.url("cached")
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=program("chromium")).new_page()
        page.set_content(f'<video muted preload="metadata" src="{files.url("cold.mp4")}"></video>')
        page.wait_for_function("document.querySelector('video').readyState >= 1")

        proxy.flowing["up"].clear()
        asleep = time.monotonic()
        reading = background(lambda: files.open("other").read())
        page.evaluate("const video = document.querySelector('video'); video.currentTime = 50; void video.play()")
        while time.monotonic() < asleep + 11:  # Longer than the default timeout of other calls.
            assert (fetch(cached_url).body, files.open("cached").read()) == (b"cached", b"cached")
            page.wait_for_timeout(200)
        assert not reading.done()
        assert page.evaluate("const {seeking, error} = document.querySelector('video'); [seeking, error]") == [
            True,
            None,
        ]
        proxy.heal()
        page.wait_for_function("document.querySelector('video').currentTime > 50.2")
    assert reading.result(30) == b"other"
    assert files.stats().origin_error is None

    samba.stop()
    proxy.close()
    with pytest.raises(Unavailable, match="refused"):
        files.stat("other")


@pytest.mark.parametrize("kind", ["smb", "s3"])
def test_a_firewall_that_drops_idle_connections(fleet, kind):
    origin = share_origin(fleet) if kind == "smb" else Bucket(fleet)
    proxy = fleet.proxy(origin.port)
    proxy.idle_limit, names = 2.2, [str(number) for number in range(6)]
    for name in names:
        (fleet.origin / name).write_text(name) if kind == "smb" else origin.write(name, name.encode())
    url = origin.url(port=proxy.port) if kind == "smb" else origin.url.replace(f":{origin.port}", f":{proxy.port}")
    files = fleet.sidecar(fleet.server(origin=url, lease=10, hot_views=99)).client().files
    for rest in (2.5, 0):
        responses = together([partial(lambda name: fetch(files.url(name)), name) for name in names])
        assert [response.body.decode() for response in responses] == names
        time.sleep(rest)
    assert files.stats().origin_error is None


@pytest.mark.parametrize("kind", ["smb", "folder"])
def test_a_file_behind_a_sleeping_laptops_oplock_delays_no_other(fleet, kind):
    samba = kind == "smb" and share_origin(fleet)
    for name in ("a stuck one", "free"):
        (fleet.origin / name).write_text(name)
    origin = samba.url() if kind == "smb" else fleet.origin
    server = fleet.server(origin=origin, origin_timeout=4, lease=10)
    files = fleet.sidecar(server).client(timeout=7.5).files
    urls = [files.url(name) for name in ("a stuck one", "free")]
    if samba:
        laptop = fleet.proxy(samba.port)
        samba.take_oplock("a stuck one", laptop.port)
        laptop.flowing["down"].clear()
    else:  # As Samba does for an oplock, if it shares this folder.
        holder = fleet.stack.enter_context(open(fleet.origin / "a stuck one"))  # noqa: SIM115
        fcntl.fcntl(holder, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(holder, fcntl.F_SETLEASE, fcntl.F_WRLCK)

    stuck, named = [background(fetch, urls[0]) for _ in range(40)], background(files.stat, "a stuck one")
    assert (fetch(urls[1]).body, len(files.list_folder().entries)) == (b"free", 2)
    assert not any(request.done() for request in stuck)
    assert {(each.result(30).status, each.result().body) for each in stuck} == {
        (503, b"the origin cannot give this file\n")
    }
    assert "'a stuck one' did not answer" in str(named.exception(30))
    assert isinstance(named.exception(), PathUnavailable)
    assert (fetch(urls[1]).body, files.stats().origin_error) == (b"free", None)


def test_a_dfs_link_is_a_fault_of_its_own_path(fleet):
    (fleet.origin / "elsewhere").symlink_to("msdfs:other-nas\\films")
    (fleet.origin / "free").write_text("free")
    files = fleet.server(origin=share_origin(fleet, host_msdfs="yes", msdfs_root="yes").url()).client().files
    for _ in range(5):
        with pytest.raises(PathUnavailable, match="DFS link"):
            files.stat("elsewhere/film")
    skipped = []
    assert [entry.path for entry in files.iter_folder(recursive=True, on_skipped=skipped.append)] == [
        "elsewhere",
        "free",
    ]
    assert ([entry.path for entry in skipped], files.stats().origin_error) == (["elsewhere"], None)


@pytest.mark.parametrize("kind", ["folder", "smb"])
def test_a_running_stream_finishes_from_the_ssd_until_its_film_is_deleted(fleet, kind):
    content, film, samba = os.urandom(24 * MIB), fleet.origin / "film", kind == "smb" and share_origin(fleet)
    film.write_bytes(content)
    server = fleet.server(origin=samba.url() if samba else fleet.origin, lease=10)
    sidecar, other = fleet.sidecars(server, server)
    cache = sidecar.client()
    cache.files.warm("film", all_hosts=True)

    with cache.files.stream("film", user="kim") as stream, cache.files.open("film") as file:
        plain_url, window = cache.files.url("film"), {"Range": f"bytes={MIB}-{MIB + 9}"}

        def check_playback():
            for host in (sidecar, other):
                response = fetch(stream.url, window, via=host)
                assert (response.body, response.headers["X-Warmside-Source"]) == (content[MIB : MIB + 10], "disk")
                fetch(plain_url, window, via=host)  # Another viewer, who learns of the change.
            assert file.read(MIB) == content[file.tell() - MIB : file.tell()]

        with opened(plain_url) as download:
            first = download.read(MIB)
            for change in (partial(film.chmod, 0o640), partial(os.link, film, fleet.origin / "link")):
                change()
                check_playback()
            if samba:
                with samba.opened("film", "rb", share_access=None):
                    check_playback()
            film.rename(fleet.origin / "renamed")
            until(lambda: {fetch(plain_url, window, via=host).status for host in (sidecar, other)} == {404})
            check_playback()
            assert first + download.read() == content

        with opened(stream.url) as response:
            response.read(MIB)
            cache.events.publish("content_deleted", "film")
            with pytest.raises((IncompleteRead, ConnectionError)):
                response.read()
        assert [fetch(stream.url, via=host).status for host in (sidecar, other)] == [404, 404]
        with pytest.raises(Conflict):
            file.read()
    until(lambda: cache.files.stats().disk_used_bytes < MIB)
