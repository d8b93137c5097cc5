"""The SSD's budget for files, and what may go wrong with it."""

import os
import resource
import shutil
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.support.fleet import room_used
from tests.support.waiting import until
from tests.support.web import fetch, opened
from warmside import LimitReached

MIB = 1 << 20


def held(cache, folder):
    return [holding.path.rpartition("/")[2] for holding in cache.files.locate(folder, all_hosts=False)]


def test_a_second_large_file_replaces_the_first_even_under_its_viewer(host, put, namespace):
    sidecar, contents = host(disk="100MB"), [os.urandom(80_000_000) for _ in range(2)]
    cache, first, second = sidecar.client(), put("first", contents[0]), put("second", contents[1])
    events = cache.events.subscribe("ssd_cache_full")
    cache.files.warm(first)
    with opened(cache.files.url(first)) as viewer:
        beginning = viewer.read(MIB)
        cache.files.warm(second)
        assert held(cache, namespace) == ["second"]
        assert 80_000_000 < room_used(sidecar.settings["disk_dir"]) < 95_000_000
        open_files = Path(f"/proc/{sidecar.child.process.pid}/fd").iterdir()
        assert sum(path.stat().st_size for path in open_files if "(deleted)" in os.readlink(path)) == 0
        assert beginning + viewer.read() == contents[0]
    details = next(events).details
    assert (details["removed_files"], details["max_bytes"]) == ([first], 100_000_000)
    assert 80_000_000 < details["used_bytes"] < 95_000_000


def test_the_least_recently_used_goes_and_the_pinned_stay(site, host, put, namespace):
    cache = host(disk="10MiB").client()
    paths = {name: put(name, bytes(2 * MIB)) for name in "pabcde"}
    cache.files.warm(paths["p"], pin=True)
    for name in "abc":
        cache.files.warm(paths[name])
    cache.files.open(paths["a"]).read(1)
    cache.files.warm(paths["d"])
    assert held(cache, namespace) == list("acdp")
    site.b.client().events.publish("stream_ended", paths["c"], user="somebody")
    cache.files.warm(paths["e"])
    assert held(cache, namespace) == list("cdep")

    with pytest.raises(LimitReached, match="pinned and open"):
        cache.files.warm(put("large", bytes(8 * MIB)))
    assert held(cache, namespace) == list("cdep")
    put("p", b"its next version")
    cache.files.stat(paths["p"])
    until(lambda: [(h.size, h.pinned) for h in cache.files.locate(paths["p"], all_hosts=False)] == [(16, True)])


def test_the_budget_holds_with_more_open_streams_than_fit(host, put, namespace):
    sidecar = host(disk="10MiB")
    cache, folder = sidecar.client(), sidecar.settings["disk_dir"]
    contents = {put(str(number), content := os.urandom(4 * MIB)): content for number in range(5)}
    contents |= {put("larger than the budget", content := os.urandom(12 * MIB)): content}
    events = cache.events.subscribe("hot_content_detected", prefix=namespace)
    with ExitStack() as stack:
        streams = {}
        for path in contents:
            for _ in range(5):
                cache.files.record_view(path)
            if next(events).details["copy_started"]:
                until(lambda path=path: cache.files.stat(path).source == "disk")
            streams[path] = stack.enter_context(cache.files.stream(path, user=path))
        assert [stream.path is not None for stream in streams.values()] == [True, True, False, False, False, False]
        cache.files.evict(namespace)
        for path, stream in streams.items():
            assert fetch(stream.url).body == contents[path]
            assert stream.path is None or Path(stream.path).read_bytes() == contents[path]
            assert room_used(folder) <= 10 * MIB
    until(lambda: not any(stream.path and os.path.exists(stream.path) for stream in streams.values()))


def test_damage_while_it_runs_is_never_served_and_is_repaired(host, put, namespace):
    sidecar, content = host(), os.urandom(3 * MIB)
    cache, path = sidecar.client(), put("f", content)
    events = cache.events.subscribe("cache_error", prefix=path)

    def flip(local):
        with open(local, "r+b") as file:
            os.pwrite(file.fileno(), bytes([content[-5] ^ 1]), len(content) - 5)

    def local_path():
        with cache.files.stream(path, user=namespace) as stream:
            assert stream.path is None or Path(stream.path).read_bytes() == content
            return stream.path

    cache.files.warm(path)
    for harm in (flip, lambda local: os.truncate(local, MIB + 1), os.unlink, lambda local: os.truncate(local, 9 * MIB)):
        for check in (
            lambda: fetch(cache.files.url(path)).body == cache.files.open(path).read() == content,
            lambda: not local_path(),
        ):
            harm(until(local_path))
            assert check()
    assert until(local_path)
    assert "damaged" in next(events).details["error"]


def test_a_disk_that_takes_no_writes_loses_no_playback(host, put):
    sidecar, content = host(), os.urandom(2 * MIB)
    cache, old, new = sidecar.client(), put("old", content), put("new", content)
    cache.files.warm(old)
    resource.prlimit(sidecar.child.process.pid, resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
    with pytest.raises(LimitReached):
        cache.files.warm(new)
    for _ in range(6):
        assert cache.files.open(new).read() == cache.files.open(old).read() == content
    resource.prlimit(sidecar.child.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    cache.files.warm(new)
    assert cache.files.stat(old).source == cache.files.stat(new).source == "disk"


def test_the_floor_of_free_space(site, host, put, namespace):
    sidecar, path = host(), put("f", b"content")
    sidecar.client().files.warm(path)
    sidecar.child.stop()
    cache = sidecar.start(disk_floor=2 * shutil.disk_usage(site.folder).total).client()
    assert held(cache, namespace) == []
    with pytest.raises(LimitReached, match="full"):
        cache.files.warm(path)
    assert cache.files.open(path).read() == b"content"
