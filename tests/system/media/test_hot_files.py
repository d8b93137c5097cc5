"""Views, promotion, and the orders to warm and evict."""

import json
import os
import time
import unicodedata
from functools import partial

import pytest

from tests.support.command import complaint, output, printed_json
from tests.support.waiting import background, together, until
from tests.support.web import fetch
from warmside import LimitReached

MIB = 1 << 20


def test_five_views_make_a_file_hot_on_the_hosts_that_serve_it(site, a, b, put, namespace):
    content = os.urandom(3 * MIB)
    path = put("f.mp4", content)
    events = a.events.subscribe(["cache_hit", "cache_miss", "hot_content_detected"], prefix=path)
    url = a.files.url(path)
    for _ in range(10):
        assert fetch(url, {"Range": "bytes=0-1"}).body == content[:2]
    assert a.files.open(path).read() == content
    b.files.record_view(path)
    with a.files.stream(path, user=namespace) as stream:
        assert (stream.path, stream.info.views, stream.info.hot) == (None, 4, False)
    assert a.files.locate(path) == []

    assert together([lambda: a.files.open(path).read()] * 4) == [content] * 4
    until(lambda: a.files.stat(path).source == "disk")
    info = b.files.stat(path)
    assert (info.views, info.hot, info.source) == (8, True, "origin")
    with a.files.open(path) as file:
        assert (file.read(), set(file.sources)) == (content, {"disk"})
    seen = [next(events) for _ in range(9)]
    [promotion] = [event for event in seen if event.type == "hot_content_detected"]
    assert (promotion.host, promotion.details["copy_started"]) == (site.a.settings["host_name"], True)
    assert promotion.details["views"] >= 5
    assert promotion.details["estimated_seconds"] > 0
    assert (seen[0].type, seen[0].details["tier"], seen[0].details["fallback_tier"]) == ("cache_miss", "disk", "origin")
    assert (seen[-1].type, seen[-1].details["latency_ms"] > 0) == ("cache_hit", True)

    assert fetch(url, via=site.b).body == content
    until(lambda: b.files.stat(path).source == "disk")


def test_views_age_out_and_a_version_is_trusted_for_a_while(fleet):
    (fleet.origin / "f").write_text("old")
    files = (
        fleet.sidecar(fleet.server(hot_views=2, hot_window=5, version_check=2, origin_notices="ignore"), disk=0)
        .client()
        .files
    )
    began = time.monotonic()
    url, version = files.url("f"), files.stat("f").version
    assert fetch(url).body == b"old"
    (fleet.origin / "f").write_text("new")
    assert files.stat("f").version == version
    until(lambda: fetch(url).body == b"new")
    assert time.monotonic() > began + 1.9

    assert files.record_view("f").hot
    info = until(lambda: (info := files.stat("f")).views < 2 and info)
    assert (info.views, info.hot, time.monotonic() > began + 4.9) == (1, False, True)


def test_a_copy_that_is_killed_half_way_serves_what_it_has_and_is_resumed(site, put):
    proxy = site.proxy(site.first.port)
    sidecar, blocks = site.sidecar(proxy), [os.urandom(MIB) for _ in range(12)]
    path, content, cache = put("f", b"".join(blocks)), b"".join(blocks), sidecar.client()
    viewer, gate = cache.files.open(path), proxy.gate(blocks[8][:16], "down")
    warming = background(cache.files.warm, path, timeout=5)
    gate.wait()
    until(lambda: [held.cached_bytes for held in cache.files.locate(path, all_hosts=False)] == [8 * MIB])
    assert viewer.read(8 * MIB) == content[: 8 * MIB]
    sidecar.child.kill()
    warming.exception(30)
    gate.open()

    sidecar.start()
    with cache.files.open(path) as file:
        assert (file.read(), file.sources) == (content, {"disk": 8 * MIB, "origin": 4 * MIB})
    before = len(proxy.seen["down"])
    cache.files.warm(path)
    assert 4 * MIB < len(proxy.seen["down"]) - before < 5 * MIB
    with cache.files.stream(path, user=path) as stream, open(stream.path, "rb") as local:
        assert local.read() == content
    sidecar.child.stop()


def test_a_copy_is_whole_however_many_other_files_are_asked_for_meanwhile(site, host, put):
    cache, path = host().client(), put("f", b"")
    others = [put(str(number), b"") for number in range(220)]
    os.truncate(site.origin / path, 300 * MIB)
    warming = background(cache.files.warm, path)
    until(lambda: cache.files.locate(path, all_hosts=False))
    together([partial(cache.files.stat, other) for other in others])
    cache.files.stat(path)
    warming.result(60)
    assert cache.files.stat(path).source == "disk"


def test_two_hot_files_that_do_not_fit_together_are_not_copied_over_and_over(host, command, put, namespace):
    sidecar, urls = host(disk="5MiB"), []
    cache, paths = sidecar.client(), [put(name, bytes(3 * MIB)) for name in "ac"]
    for path in paths:
        for _ in range(4):
            cache.files.record_view(path)
        urls.append(cache.files.url(path))
        until(lambda path=path: cache.files.stat(path).source == "disk")
    assert [fetch(url, {"Range": "bytes=0-1"}).headers["X-Warmside-Source"] for url in urls * 10] == [
        "origin",
        "disk",
    ] * 10

    put("b", bytes(6 * MIB))
    result = command("warm", namespace, "--address", sidecar.address, "--json")
    assert (result.returncode, [bool(held["error"]) for held in json.loads(result.stdout)]) == (4, [False, True])


def test_warm_and_evict_report_what_is_where(site, command, a, b, put, namespace):
    one, two = put("1.mp4", b"1" * MIB), put(unicodedata.normalize("NFD", "둘.mp4"), b"2")
    here, there = (host.settings["host_name"] for host in (site.a, site.b))

    def report(*arguments):
        return [(held["path"], held["host"], held["pinned"]) for held in printed_json(command(*arguments, "--json"))]

    assert report("warm", one, "--pin") == [(one, here, True)]
    assert report("warm", f"{namespace}/", "--all") == [
        (one, here, True),
        (one, there, False),
        (two, here, False),
        (two, there, False),
    ]
    assert a.files.stat(one).views == 0
    assert report("evict", one, "--here") == [(one, here, True)]
    assert output(command("files", "where", one)).splitlines()[1].split() == [there, "1.0", "MiB", one]
    assert len(report("evict", namespace)) == 3
    assert (b.files.locate(namespace), b.files.open(two).read()) == ([], b"2")
    assert "no file" in complaint(command("warm", "absent"), 1)

    assert printed_json(command("files", "stat", two, "--json"))["views"] == 1
    assert fetch(output(command("files", "url", two)).strip()).body == b"2"
    assert output(command("files", "ls", namespace)).splitlines()[1].endswith(one)
    until(lambda: a.files.stats().origin_state == "healthy", 60)  # Any test's slow call degrades it for 30 s.
    assert ["origin_state", "healthy"] in map(str.split, output(command("files", "stats")).splitlines())


def test_a_host_that_cannot_follow_an_order_says_so(site, host, a, put):
    small, path = host(disk="1MiB"), put("f", bytes(2 * MIB))
    errors = {held.host: held.error for held in site.second.client().files.warm(path)}
    assert "fit the SSD" in errors.pop(small.settings["host_name"])
    assert list(errors.values()) == [None, None]
    with pytest.raises(LimitReached, match="fit the SSD"):
        small.client().files.warm(path)


def test_links_that_are_not_views_and_plays_that_are_reported_twice(site, a, put, namespace):
    path = put("f", b"content")
    for _ in range(5):
        assert fetch(a.files.url(path, count_view=False)).body == a.files.open(path, count_view=False).read()
    assert a.files.stat(path).views == 0

    def play():
        a.files.stream(path, user=namespace).close()

    def report(user=namespace):
        site.second.client().events.publish("stream_started", path, user=user)

    for steps, views in (((play, report), 1), ((report, play), 2), ((play, partial(report, "")), 3)):
        for step in steps:
            step()
        assert a.files.stat(path).views == views
    play()
    report("another viewer")
    assert a.files.stat(path).views == 5


@pytest.mark.parametrize("publisher", ["sidecar", "server"])
def test_a_file_that_events_make_hot_is_announced_and_copied(site, a, put, publisher):
    path, hosts = put("f", b"content"), [site.a] if publisher == "sidecar" else [site.a, site.b]
    with a.events.subscribe("hot_content_detected", prefix=path) as events:
        for number in range(5):
            (a if publisher == "sidecar" else site.second.client()).events.publish(
                "stream_started", path, user=str(number)
            )
        assert (next(events).details["views"], a.files.stat(path).views) == (5, 5)
    expected = {(host.settings["host_name"], 7) for host in hosts}
    until(lambda: {(held.host, held.cached_bytes) for held in a.files.locate(path)} == expected)
