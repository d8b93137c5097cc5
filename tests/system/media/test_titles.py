"""HLS and DASH titles from a real Samba, in real players, behind a proxy."""

import shutil
import sys
import threading
import time
import unicodedata
from contextlib import ExitStack
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace
from urllib.parse import quote

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.command import ROOT, output, warmside
from tests.support.fleet import Fleet
from tests.support.samba import program, share_origin
from tests.support.videos import ffmpeg, make_dash, make_hls
from tests.support.waiting import until
from tests.support.web import fetch
from warmside import InvalidArgument, LimitReached
from warmside_cli.local.child import Child

pytestmark = pytest.mark.long

HLS_JS = ROOT / "clients/node/node_modules/hls.js/dist/hls.min.js"
PLAYLISTS = {"hls": "master.m3u8", "dash": "manifest.mpd"}


class StripPrefix(BaseHTTPRequestHandler):
    def do_GET(self):
        headers = {name: self.headers[name] for name in ("Range", "Origin") if name in self.headers}
        response = fetch(f"http://sidecar{self.path.removeprefix('/cache')}", headers, via=self.server.sidecar)
        self.send_response_only(response.status if self.path.startswith("/cache/") else 404)
        for header in response.getheaders():
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(response.body)

    def log_message(self, *arguments):
        pass


@pytest.fixture(scope="module")
def cinema(postgres):
    with Fleet(postgres) as fleet:
        make_hls(fleet.folder / "hls")
        make_dash(fleet.folder / "dash")
        proxy = fleet.stack.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), StripPrefix))
        threading.Thread(target=proxy.serve_forever, daemon=True).start()
        fleet.stack.callback(proxy.shutdown)
        fleet.samba = share_origin(fleet)
        server = fleet.server(origin=fleet.samba.url(), lease=10, max_streams=1, version_check=10)
        public_url = f"http://127.0.0.1:{proxy.server_port}/cache"
        fleet.host = proxy.sidecar = fleet.sidecar(server, public_url=public_url, cors_origins="*")
        fleet.cache = fleet.host.client()
        yield fleet


@pytest.fixture
def title(request, cinema, namespace):
    kind, folder = getattr(request, "param", "hls"), f"{namespace}/봄 100%"
    local = shutil.copytree(cinema.folder / kind, cinema.origin / folder)
    parts = sorted(str(path.relative_to(cinema.origin)) for path in local.rglob("*") if path.is_file())
    (cinema.origin / folder / "poster.png").write_bytes(b"not in a playlist")
    source = cinema.folder / kind / PLAYLISTS[kind]
    yield SimpleNamespace(path=f"{folder}/{PLAYLISTS[kind]}", folder=folder, parts=parts, source=source)
    shutil.rmtree(cinema.origin / namespace)


@pytest.fixture
def files(cinema):
    return cinema.cache.files


def frames(source):
    return ffmpeg("-i", source, "-map", "0:v", "-f", "md5", "-")


def beside(url, name):
    return f"{url.rpartition('/')[0]}/{name}"


@pytest.mark.parametrize("title", PLAYLISTS, indirect=True)
def test_ffmpeg_plays_a_title_as_one_view_and_a_hot_one_reaches_the_ssd(cinema, files, title, namespace):
    expected = frames(title.source)
    assert frames(files.url(title.path, folder=True)) == expected
    with files.stream(title.path, user=namespace, folder=True) as stream:
        assert (frames(stream.url), stream.path, files.stats().active_streams) == (expected, None, 1)
        with pytest.raises(LimitReached):
            files.stream(title.path, user="another", folder=True)
    assert fetch(stream.url).status == 403
    assert ({path: views for path in title.parts if (views := files.stat(path).views)}, files.locate(namespace)) == (
        {title.path: 2},
        [],
    )

    events = cinema.cache.events.subscribe("hot_content_detected", prefix=namespace)
    url = [files.url(title.path, folder=True) for _ in range(3)][-1]
    until(lambda: [held.path for held in files.locate(namespace) if held.cached_bytes == held.size] == title.parts)
    before = files.stats().bytes_from_origin
    assert (frames(url), files.stats().bytes_from_origin, next(events).path) == (expected, before, title.path)
    until(lambda: fetch(beside(url, "poster.png")).headers["X-Warmside-Source"] == "disk")


def test_a_folders_link_opens_nothing_else(cinema, files, title, namespace):
    for name in ("secret", "봄 100% more/secret"):
        (cinema.origin / namespace / name).parent.mkdir(exist_ok=True)
        (cinema.origin / namespace / name).write_text("secret")
    url = output(warmside("files", "url", title.path, "--folder", "--address", cinema.host.address)).strip()
    token = url.partition("/files/")[2].partition("/")[0]
    assert 0 <= time.time() + 6 * 3600 + 1 - int(token.split(".")[1]) < 60
    assert [fetch(beside(url, name)).status for name in ("ko.vtt", "low/index0.ts?t=1", "absent")] == [200, 200, 404]
    outside = [beside(url, name) for name in ("../secret", "%2e%2e/secret", "..%2Fsecret", "low/../../secret", "")]
    start = url.partition(token)[0]
    outside += [f"{start}{token}/{namespace}/{quote(name)}" for name in ("secret", "봄 100% more/secret")]
    outside += [f"{start}{token.replace('.2.', '.1.')}/{namespace}/secret", f"{start}{namespace}/secret?token={token}"]
    twin = cinema.origin / unicodedata.normalize("NFD", title.folder)
    twin.mkdir()
    (twin / "private").write_text("secret")
    (cinema.origin / title.folder / "link").symlink_to("../봄 100% more")
    outside += [beside(url, name) for name in ("private", "link/secret")]
    assert {fetch(each).status for each in outside} == {403}
    assert fetch(beside(url, "..%5Csecret")).status == 404
    with pytest.raises(InvalidArgument, match="download"):
        files.url(title.path, folder=True, download_as="all.zip")


@pytest.mark.parametrize("title", PLAYLISTS, indirect=True)
def test_the_next_segments_of_a_cold_title_are_fetched_ahead(cinema, files, title):
    names = [f"chunk-stream0-{number:05}.m4s" for number in range(8, 13)]
    names = names if "mpd" in title.path else [f"high/index{number}.ts" for number in range(7, 12)]
    sizes = [(cinema.origin / title.folder / name).stat().st_size for name in names]
    playlists = sum((cinema.origin / path).stat().st_size for path in title.parts if path.endswith((".m3u8", ".mpd")))
    before, url = files.stats().origin_bytes_read, files.url(title.path, folder=True)
    for at in (0, 1):
        assert len(fetch(beside(url, names[at])).body) == sizes[at]
        until(lambda at=at: files.stats().origin_bytes_read - before == playlists + sum(sizes[: at + 4]))
    assert files.locate(title.folder) == []


def test_a_titles_stream_outlasts_another_encode_but_not_a_deletion(cinema, files, title, namespace):
    for _ in range(5):
        files.record_view(title.path)
    until(lambda: sum(held.cached_bytes == held.size for held in files.locate(namespace)) == len(title.parts))
    with files.stream(title.path, user=namespace, folder=True) as stream:
        (cinema.origin / namespace).rename(cinema.origin / "moved")
        until(lambda: fetch(beside(stream.url, "poster.png")).status == 404)
        assert frames(stream.url) == frames(title.source)
        (cinema.origin / "moved").rename(cinema.origin / namespace)
        (cinema.origin / title.folder / "low/index3.ts").write_bytes(b"another encode")
        later = files.url(title.path, folder=True)
        until(lambda: fetch(beside(later, "low/index3.ts")).body == b"another encode")
        assert frames(stream.url) == frames(title.source)
        with files.stream(title.path, user=namespace, folder=True) as successor:
            assert fetch(beside(successor.url, "low/index3.ts")).body == b"another encode"
        cinema.cache.events.publish("content_deleted", title.path)
        assert [fetch(beside(url, "low/index0.ts")).status for url in (stream.url, later)] == [404, 404]


def test_a_live_playlist_grows_in_a_stream_and_a_locked_segment_holds_up_no_other(cinema, files, title, namespace):
    live, start = cinema.origin / title.folder / "low/live.m3u8", "#EXTM3U\n#EXTINF:1,\nindex0.ts\n"
    live.write_text(start)
    files.warm(path := f"{title.folder}/low/live.m3u8")
    with files.stream(path, user=namespace, folder=True) as stream:
        live.write_text(longer := f"{start}#EXTINF:1,\nindex1.ts\n")
        cinema.cache.events.publish("content_added", path)
        assert fetch(stream.url).body.decode() == longer
    with cinema.samba.opened(locked := f"{title.folder}/low/index1.ts", "rb", share_access=None):
        for _ in range(5):
            files.record_view(title.path)
        until(lambda: set(title.parts) - {held.path for held in files.locate(namespace)} == {locked})


@pytest.mark.node
def test_the_video_site_plays_a_title_in_hls_js_with_its_queue(cinema, files, title, tmp_path):
    shutil.copy(HLS_JS, tmp_path)
    command = [program("env"), "-C", tmp_path, sys.executable, ROOT / "clients/examples/video_site.py", 0]
    address = {"WARMSIDE_ADDRESS": str(cinema.host.address)}
    site = Child("the site", command, cinema.folder / "site.log", environment=address, announces=True)
    with ExitStack() as stack:
        stack.callback(site.kill)
        base, playwright = site.announcement(), stack.enter_context(sync_playwright())
        flags = ["--autoplay-policy=no-user-gesture-required"]
        browser = playwright.chromium.launch(executable_path=program("chromium"), args=flags)
        first, second = (browser.new_page() for _ in range(2))

        def watch(page):
            page.goto(base)
            assert page.get_by_role("link").all_inner_texts() == [title.path]
            page.get_by_role("link").click()

        def check_playing(page):
            page.wait_for_function("window.player?.currentTime > 0.2 && player.src.startsWith('blob:')")
            page.evaluate("player.currentTime = 8")
            page.wait_for_function("player.currentTime > 8.2 && player.textTracks[0].cues?.[0]?.text == '안녕하세요'")

        watch(first)
        check_playing(first)
        watch(second)
        expect(second.locator("#note")).to_have_text("You are number 1 in the queue.", timeout=30_000)
        first.close()
        check_playing(second)
    assert files.stat(title.path).views == 2
