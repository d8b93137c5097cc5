"""Signed URLs on the sidecar's HTTP port."""

import json
import os
import socket
import unicodedata
from http.client import IncompleteRead, parse_headers
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import sync_playwright

from tests.support.command import output, run
from tests.support.samba import program
from tests.support.waiting import until
from tests.support.web import fetch, opened
from warmside import InvalidArgument

MIB = 1 << 20
CONTENT = os.urandom(3 * MIB + 5)


@pytest.mark.parametrize("source", ["origin", "disk"])
def test_ranges_and_conditions(site, a, put, source):
    path, size = put("영화 100% #1.MP4", CONTENT), len(CONTENT)
    if source == "disk":
        a.files.warm(path)
    url = a.files.url(path)
    whole = fetch(url)
    etag = whole.headers["ETag"]
    assert (whole.status, whole.body, whole.headers["X-Warmside-Source"]) == (200, CONTENT, source)
    assert (whole.headers["Content-Type"], whole.headers["Accept-Ranges"]) == ("video/mp4", "bytes")
    assert fetch(url, method="HEAD", via=site.b).headers["ETag"] == etag == f'"{a.files.stat(path).version}"'

    for asked, start, end in (
        ("0-1", 0, 2),
        ("0-", 0, size),
        ("-3", size - 3, size),
        (f"{MIB - 1}-{9 * MIB}", MIB - 1, size),
    ):
        response = fetch(url, {"Range": f"bytes={asked}", "If-Range": etag})
        assert (response.status, response.body) == (206, CONTENT[start:end])
        assert response.headers["Content-Range"] == f"bytes {start}-{end - 1}/{size}"
    for headers, status, length in (
        ({"Range": "bytes=-0"}, 416, 0),
        ({"Range": "bytes=0-1", "If-Range": '"another"'}, 200, size),
        ({"If-None-Match": etag}, 304, 0),
        ({"If-Modified-Since": whole.headers["Last-Modified"]}, 304, 0),
        ({"If-Match": '"another"'}, 412, 0),
    ):
        response = fetch(url, headers)
        assert (response.status, len(response.body)) == (status, length)
    assert fetch(url, {"Range": f"bytes={size}-"}).headers["Content-Range"] == f"bytes */{size}"
    head = fetch(url, method="HEAD")
    assert (head.status, head.headers["Content-Length"], fetch(url, method="POST").status) == (200, str(size), 405)


@pytest.mark.parametrize(
    ("version", "keep", "close", "told"),
    [
        ("1.1", "", "Connection: close\r\n", [None, "close"]),
        ("1.0", "Connection: keep-alive\r\n", "", ["keep-alive", None]),
    ],
)
def test_a_connection_stays_open_until_the_viewer_ends_it(a, put, version, keep, close, told):
    url = urlsplit(a.files.url(put("f", CONTENT)))
    head = f"GET {url.path}?{url.query} HTTP/{version}\r\nHost: {url.netloc}\r\n"
    with socket.create_connection((url.hostname, url.port), 10) as connection, connection.makefile("rb") as answers:
        connection.sendall(f"{head}{keep}\r\n{head}{close}\r\n".encode())
        for expected in told:
            assert answers.readline() == f"HTTP/{version} 200 OK\r\n".encode()
            headers = parse_headers(answers)
            assert (headers["Connection"], headers["Date"][-3:]) == (expected, "GMT")
            assert answers.read(int(headers["Content-Length"])) == CONTENT
        assert answers.read() == b""


def test_a_url_allows_one_file_for_a_time(site, a, put):
    path, other = put("f", b"content"), put("g", b"other")
    url = a.files.url(path)
    terms = urlsplit(url).query.split(".")
    assert 890 < int(terms[1]) - (site.origin / path).stat().st_mtime < 960
    for forged in (url.replace(path, other), url.replace(terms[1], "9999999999"), url[:-1], url.partition("?")[0]):
        assert fetch(forged).status == 403
    brief = a.files.url(path, expires=0.01)
    until(lambda: fetch(brief).status == 403)
    (site.origin / path).unlink()
    assert fetch(url).status == 404


def test_a_public_url_and_cors(site, host, a, put):
    sidecar = host(public_url="https://media.example.com/cache/", cors_origins="https://app.example.com")
    url = sidecar.client().files.url(put("page.html", b"<script>"))
    assert url.startswith("https://media.example.com/cache/files/")
    url = url.replace("/cache/", "/", 1)  # What the proxy in front would do.
    allowed = fetch(url, {"Origin": "https://app.example.com"}, via=sidecar).headers
    assert (allowed["Access-Control-Allow-Origin"], allowed["Content-Security-Policy"]) == (
        "https://app.example.com",
        "sandbox",
    )
    assert "Content-Range" in allowed["Access-Control-Expose-Headers"]
    preflight = fetch(url, {"Origin": "https://app.example.com"}, "OPTIONS", via=sidecar)
    assert "Range" in preflight.headers["Access-Control-Allow-Headers"]
    for origin, via in (("https://other.example.com", sidecar), ("https://app.example.com", site.b)):
        response = fetch(url, {"Origin": origin}, via=via)
        assert (response.status, response.headers["Access-Control-Allow-Origin"]) == (200, None)


def test_a_player_that_hangs_up_fetches_little_and_a_change_breaks_the_connection(site, a, put):
    def origin_bytes():
        return sum(server.client().files.stats().origin_bytes_read for server in (site.first, site.second))

    path = put("f", b"")
    os.truncate(site.origin / path, 1 << 30)
    url, before = a.files.url(path), origin_bytes()
    with opened(url, {"Range": "bytes=0-"}) as response:
        response.read(1000)
        assert a.files.stat(path).views == 1
    assert origin_bytes() - before < 64 * MIB

    with opened(url) as response:
        response.read(MIB)
        with open(site.origin / path, "r+b") as original:
            original.write(b"changed")
        with pytest.raises((IncompleteRead, ConnectionError)):
            response.read()


def test_ffprobe_reads_and_ffmpeg_seeks(site, a, put, namespace):
    ffmpeg, ffprobe = [program("ffmpeg"), "-v", "error"], [program("ffprobe"), "-v", "error"]
    path = put("영상.mp4", b"")
    output(
        run(
            *ffmpeg,
            "-y",
            "-f",
            "lavfi",
            "-i",
            "testsrc2=d=20:s=320x240:r=10",
            "-c:v",
            "mpeg4",
            "-q:v",
            "2",
            site.origin / path,
        )
    )

    def observe(source):
        environment = {"http_proxy": ""}
        facts = json.loads(output(run(*ffprobe, "-show_format", "-of", "json", source, env=environment)))["format"]
        frame = output(run(*ffmpeg, "-ss", "15", "-i", source, "-frames:v", "1", "-f", "md5", "-", env=environment))
        return float(facts["duration"]), frame

    expected = observe(site.origin / path)
    assert expected[0] == 20
    with a.files.stream(path, user=namespace) as cold:
        assert (cold.path, observe(cold.url)) == (None, expected)
    a.files.warm(path)
    with a.files.stream(path, user=namespace) as cached:
        assert observe(cached.url) == observe(cached.path) == expected


KOREAN = "1\n00:00:01,000 --> 00:00:02,000\n안녕하세요, 반갑습니다\n"


@pytest.mark.parametrize(
    ("name", "content", "content_type"),
    [
        ("a.ass", KOREAN.encode("gb18030"), "text/x-ssa"),
        ("a.SRT", KOREAN.encode("cp949"), "application/x-subrip"),
        ("a.smi", KOREAN.encode("utf-16"), "application/x-sami"),
        ("a.vtt", KOREAN.encode("utf-8-sig"), "text/vtt; charset=utf-8"),
        ("a.csv", KOREAN.encode(), "text/csv; charset=utf-8"),
        ("empty.txt", b"", "text/plain; charset=utf-8"),
        ("a.html", KOREAN.encode(), "text/html"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_text_gets_its_type_and_charset(a, put, name, content, content_type):
    url = a.files.url(put(name, content))
    for method, headers in (("HEAD", {}), ("GET", {"Range": "bytes=1-"} if content else {})):
        assert fetch(url, headers, method).headers["Content-Type"] == content_type


def test_a_browser_saves_a_download_under_the_given_name(a, put):
    path, name = put("f.mp4", b"content"), "봄날 100% #1; 가'을&.mp4"
    url = a.files.url(path, download_as=unicodedata.normalize("NFD", name))
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=program("chromium"), env={"LANG": "C.UTF-8"}).new_page()
        page.set_content(f'<a href="{url}">save</a>')
        with page.expect_download() as download:
            page.click("a")
        assert (download.value.suggested_filename, download.value.path().read_bytes()) == (name, b"content")
    for forged in (url.replace(".mp4", ".exe").replace("f.exe", "f.mp4"), url.partition("&download")[0]):
        assert fetch(forged).status == 403
    for wrong in ("a\r\nSet-Cookie: x", "../a", "가" * 100):
        with pytest.raises(InvalidArgument, match="download"):
            a.files.url(path, download_as=wrong)
