"""The fleet's events, and what published ones do."""

import pytest

from tests.support.command import output, printed_json
from tests.support.waiting import until
from tests.support.web import fetch
from warmside import InvalidArgument


def test_a_subscription_is_filtered_and_can_be_resumed(command, a, b, put, namespace):
    path = put("f", b"content")
    with b.events.subscribe(["content_added"], prefix=namespace) as events:
        a.events.publish("stream_started", path)
        a.events.publish("content_added", "elsewhere")
        for number in range(3):
            a.events.publish("content_added", path, number=number)
        first = next(events)
    assert (first.type, first.path, first.details) == ("content_added", path, {"number": 0})
    resumed = a.events.subscribe("content_added", prefix=namespace, after=first.id)
    assert [next(resumed).details["number"] for _ in range(2)] == [1, 2]

    output(command("publish", "stream_ended", path, "--user", "kim\x1b"))
    options = ["events", "--after", first.id, "--prefix", namespace, "--count=1", "--type"]
    assert printed_json(command(*options, "content_added", "--json"))["details"] == {"number": 1}
    assert output(command(*options, "stream_ended")).endswith(f'stream_ended {path} user="kim\\u001b"\n')


def test_content_added_and_stream_started(site, a, b, put):
    path = put("f", b"content")
    a.events.publish("content_added", path, title="봄", duration=120, id=2**63)
    info = b.files.stat(path)
    assert (info.attributes, info.size, info.source) == ({"title": "봄", "duration": 120, "id": 2**63}, 7, "origin")
    assert 590 < max(map(site.redis.ttl, site.redis.keys("*:attributes"))) <= 600
    for _ in range(5):
        a.events.publish("stream_started", path, user="kim")
    until(lambda: a.files.stat(path).source == "disk")
    assert b.files.stat(path).views == 5


def test_content_deleted_purges_every_host_even_one_that_was_down(site, host, a, b, put):
    path, kept, away = put("f", b"content"), put("kept", b"content"), host()
    for file in (path, kept):
        assert len(a.files.warm(file, all_hosts=True, pin=True)) == 3
    a.events.publish("content_added", path, title="title")
    a.files.record_view(path)
    away.child.stop()

    b.events.publish("content_deleted", path)
    assert a.files.locate(path) == []
    info = a.files.stat(path)
    assert (info.views, info.attributes, (site.origin / path).read_bytes()) == (0, {}, b"content")
    a.files.warm(path)
    cache = away.start().client()
    until(lambda: cache.files.locate(path, all_hosts=False) == [])
    assert [held.host for held in b.files.locate(path)] == [site.a.settings["host_name"]]
    assert cache.files.stat(kept).source == "disk"


def test_a_published_change_is_seen_at_once_despite_the_version_check(fleet):
    (fleet.origin / "f").write_text("old")
    first, second = fleet.servers({}, {}, version_check=600)
    cache = fleet.sidecar(first).client()
    cache.files.warm("f")
    url, events = cache.files.url("f"), cache.events.subscribe("content_added")
    (fleet.origin / "f").write_text("new")
    assert fetch(url).body == b"old"
    second.client().events.publish("content_added", "f")
    assert fetch(url).body == b"new"
    assert next(events).path == "f"

    # The subscription outlives its server, and says so when Redis has lost what it had not read.
    first.child.stop()
    second.client().events.publish("content_added", "while it was away")
    first.start()
    assert next(events).path == "while it was away"
    fleet.redis.flushall()
    second.client().events.publish("content_added", "after the flush")
    assert [(event.type, event.path) for event in (next(events), next(events))] == [
        ("events_missed", None),
        ("content_added", "after the flush"),
    ]


def test_a_subscriber_that_falls_behind_slows_nobody_and_is_told(site, a, b, namespace):
    with b.events.subscribe(prefix=namespace) as stuck, a.events.subscribe(prefix=namespace) as quick:
        for number in range(600):
            a.events.publish("content_added", namespace, number=number, padding="x" * 16_000)
        ids = [next(quick).id for _ in range(600)]
        assert next(stuck).id == ids[0]
    [stream] = site.redis.keys("*:events")
    site.redis.xtrim(stream, minid=ids[-1], approximate=False)
    late = a.events.subscribe(prefix=namespace, after=ids[0])
    assert [next(late).type, next(late).id] == ["events_missed", ids[-1]]


def test_bad_events_are_refused(a):
    for attempt, cause in (
        (lambda: a.events.publish("cache_hit", "f"), "you can publish"),
        (lambda: a.events.publish("stream_ended", "f"), "user"),
        (lambda: a.events.publish("content_added", "f", title="x" * 20_000), "16 KiB"),
        (lambda: a.events.subscribe(["cache_hti"]), "not an event type"),
        (lambda: a.events.subscribe(after="yesterday"), "not the id"),
    ):
        with pytest.raises(InvalidArgument, match=cause):
            attempt()
