"""Files on this host's SSD: opened without the server, and read without the sidecar."""

import os
import random

import pytest

from tests.support.fleet import Fleet, freeze, thaw
from tests.support.page_cache import need_reads_that_never_wait
from tests.support.waiting import until
from warmside import AsyncClient, Conflict, NotFound

MIB = 1 << 20
FILM = random.Random(1).randbytes(5 * MIB + 12345)


@pytest.fixture(scope="module")
def own(postgres):
    """It trusts a version for a minute."""
    with Fleet(postgres) as fleet:
        fleet.first = fleet.server(version_check=60, lease=10)
        fleet.a, fleet.b = fleet.sidecars(fleet.first, fleet.first)
        yield fleet


@pytest.fixture
def cache(own):
    with own.a.client() as cache:
        yield cache


@pytest.fixture
def warm(own, cache, namespace):
    """Puts a file on the SSD, and returns the path of its copy."""

    def warm(content):
        (own.origin / namespace).write_bytes(content)
        items = own.a.settings["disk_dir"] / "warmside-items"
        before = set(items.iterdir())
        cache.files.warm(namespace)
        [copy] = set(items.iterdir()) - before
        return copy

    return warm


def test_opens_and_urls_need_no_server_and_every_view_counts(own, cache, warm, namespace):
    warm(b"small")
    assert cache.files.stat(namespace).views == 0
    assert cache.files.url(namespace, count_view=False)  # The sidecar now has its keys.
    freeze(own.first.child)
    try:
        for views in (1, 3, 5):
            with cache.files.open(namespace) as file:
                assert (file.read(), file.stale, file.info.views, file.sources) == (b"small", False, views, {"disk": 5})
            assert cache.files.url(namespace)
            assert cache.files.open(namespace, count_view=False).info.views == views + 1
    finally:
        thaw(own.first.child)
    assert cache.files.stat(namespace).views == 6
    cache.files.url(namespace)
    until(lambda: own.b.client().files.stat(namespace).views == 7)


def test_a_published_change_ends_the_known_version_and_its_unsent_views(own, cache, warm, namespace):
    warm(b"old")
    elsewhere = own.b.client()
    assert cache.files.open(namespace).read() == b"old"
    (own.origin / namespace).write_bytes(b"newer")
    elsewhere.events.publish("content_added", namespace)
    assert cache.files.open(namespace).read() == b"newer"
    cache.files.warm(namespace)
    cache.files.url(namespace)
    (own.origin / namespace).unlink()
    elsewhere.events.publish("content_deleted", namespace)
    with pytest.raises(NotFound):
        cache.files.url(namespace)
    (own.origin / namespace).write_bytes(b"again")
    assert cache.files.stat(namespace).views == 0


def test_a_located_range_is_read_without_the_sidecar(own, cache, warm, namespace):
    need_reads_that_never_wait(warm(FILM))
    chance = random.Random(2)
    with cache.files.open(namespace) as file:
        for _ in range(50):
            start, size = chance.randrange(len(FILM) + 9), chance.choice((1, 65536, 70_000, 2 * MIB))
            file.seek(start)
            assert file.read(size) == FILM[start : start + size]
        assert file._copy, "it went back to the sidecar"
        file.seek(0)
        assert (file.read(), set(file.sources)) == (FILM, {"disk"})
    assert not [
        name for name in os.listdir("/proc/self/fd") if "warmside-items" in os.path.realpath(f"/proc/self/fd/{name}")
    ]


@pytest.mark.parametrize("fault", ["a flipped byte", "cut short", "removed", "not in the page cache"])
async def test_the_sidecar_takes_over_from_a_copy_that_fails(own, warm, namespace, fault):
    copy = warm(FILM)
    with copy.open("r+b") as content:
        if fault == "a flipped byte":
            os.pwrite(content.fileno(), bytes([FILM[3 * MIB] ^ 1]), 3 * MIB)
        elif fault == "cut short":
            content.truncate(2 * MIB + 1)
        elif fault == "removed":
            copy.unlink()
        else:
            os.fsync(content.fileno())
            os.posix_fadvise(content.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    async with AsyncClient(own.a.address) as cache, cache.files.open(namespace) as file:
        assert await file.read() == FILM
        assert ("origin" in file.sources) == (fault != "not in the page cache")


def test_a_gap_in_the_page_cache_does_not_end_the_local_read(own, cache, warm, namespace):
    need_reads_that_never_wait(copy := warm(FILM))
    with copy.open("rb") as content:
        os.fsync(content.fileno())
        os.posix_fadvise(content.fileno(), 2 * MIB, 2 * MIB, os.POSIX_FADV_DONTNEED)
    with cache.files.open(namespace) as file:
        assert b"".join(iter(lambda: file.read(MIB), b"")) == FILM
        assert file._copy, "the sidecar sent all the rest"
        assert file.sources == {"disk": len(FILM)}


def test_a_deletion_ends_a_local_read(own, cache, warm, namespace):
    warm(FILM)
    with cache.files.open(namespace) as file:
        assert file.read(MIB) == FILM[:MIB]
        cache.events.publish("content_deleted", namespace)
        with pytest.raises(Conflict):
            file.read()


def test_unsent_views_do_not_make_an_open_stale_while_redis_is_frozen(own, cache, warm, namespace):
    warm(b"small")
    cache.files.open(namespace).close()
    freeze(own.valkey.child)
    try:
        assert not cache.files.stat(namespace).stale
    finally:
        thaw(own.valkey.child)
