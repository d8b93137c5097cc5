"""Memory and SSD, through a real sidecar."""

import os
import random

import pytest

from tests.support.fleet import freeze, room_used, thaw
from tests.support.waiting import until
from warmside import LimitReached

MIB = 1 << 20


def test_lru_sees_hits_in_shared_memory(host, namespace):
    sidecar = host(eviction="lru", memory_entries=3)
    cache = sidecar.client(namespace)
    for key in "abc":
        cache.set(key, key)
    assert cache.stats().cache_size == 3  # A write is answered just before its copy is kept.
    freeze(sidecar.child)
    assert cache.get("a") == "a"
    thaw(sidecar.child)
    cache.set("d", "d")
    stats = cache.stats()
    assert (stats.cache_size, stats.max_size) == (3, 3)
    assert [cache.get_entry(key).source for key in "acdb"] == ["memory", "memory", "memory", "disk"]


def test_a_scan_leaves_the_working_set_in_memory(host, site, a, namespace):
    cache = host(memory_entries=100, disk=0).client(namespace)
    hot = [f"hot{number}" for number in range(50)]
    scan = [f"scan{number}" for number in range(1000)]
    a.set_many(dict.fromkeys(hot + scan, 0))
    for keys in (hot, hot, hot, scan):
        cache.get_many(keys)
    assert {entry.source for entry in cache.get_entries(hot).values()} == {"memory"}
    assert list(cache.stats().tiers) == ["memory", "redis"]
    assert cache.get_entry("scan0").source == "redis"
    (site.origin / namespace).write_text("text")
    assert cache.files.open(namespace).read() == b"text"
    with pytest.raises(LimitReached, match="--disk 0"):
        cache.files.warm(namespace)


def test_disk_only_and_across_restarts(host, a, namespace):
    sidecar = host(memory=0)
    cache, large = sidecar.client(namespace), os.urandom(MIB)
    cache.set_many({"small": "value", "changed": "old", "deleted": "old", "tagged": "old"}, tags=["kept"])
    cache.set("tagged", "old", tags=["t"])
    cache.set("large", large)
    cache.set("brief", 1, ttl=0.3)
    assert [cache.get_entry(key).source for key in ("small", "large")] == ["disk", "disk"]
    assert not (sidecar.address / "warmside.table").exists()
    until(lambda: cache.get("brief") is None)

    sidecar.child.stop()
    a.set("changed", "new")
    a.delete("deleted")
    a.invalidate(tag="t")
    sidecar.start()
    entries = cache.get_entries(["small", "large", "changed", "deleted", "tagged"])
    found = {key: (entry.value, entry.source) for key, entry in entries.items()}
    assert found == {"small": ("value", "disk"), "large": (large, "disk"), "changed": ("new", "redis")}
    a.set("small", "new")
    a.invalidate(tag="t")
    assert cache.get("small") == "new"
    cache.set("tagged", "again", tags=["t"])
    a.invalidate(tag="t")
    assert cache.get("tagged") is None


def test_a_copy_that_is_only_on_ssd_is_still_invalidated(host, a, namespace):
    cache = host(memory_entries=1).client(namespace)
    for key in ("k", "pushes it out", "carries any notice"):
        cache.set(key, "old")
    a.set("k", "new")
    assert cache.get("k") == "new"


def test_values_and_files_share_the_budgets(host, site, namespace):
    sidecar = host(memory="1MiB", disk="8MiB")
    cache, chance = sidecar.client(namespace), random.Random(1)
    contents = {f"{namespace}-{number}": chance.randbytes(3 * MIB) for number in range(4)}
    for name, content in contents.items():
        (site.origin / name).write_bytes(content)
        cache.files.warm(name)
        cache.set_many({f"{name}/{size}": bytes(size) for size in chance.sample(range(50_000), 40)})
        cache.set_many({f"{name}/small{size}": bytes(size) for size in chance.sample(range(3000), 40)})
        for counts in cache.stats().tiers.values():
            assert counts.used_bytes <= counts.max_bytes
        assert 3 * MIB < room_used(sidecar.settings["disk_dir"]) <= 8 * MIB
        assert sum(path.stat().st_size for path in sidecar.address.iterdir()) <= MIB
    for name, source in ((f"{namespace}-3", "disk"), (f"{namespace}-0", "origin")):
        with cache.files.open(name) as file:
            assert (file.read(), set(file.sources)) == (contents[name], {source})

    (site.origin / namespace).write_bytes(bytes(9 * MIB))
    assert cache.files.open(namespace).read() == bytes(9 * MIB)
    with pytest.raises(LimitReached, match="fit the SSD"):
        cache.files.warm(namespace)


def test_damage_on_this_host_is_noticed_and_repaired(host, site, namespace):
    sidecar = host()
    cache, items = sidecar.client(namespace), {"small": b"precious" * 10, "large": b"precious" * 10_000}
    content = b"precious" * 400_000
    (site.origin / namespace).write_bytes(content)
    disk = sidecar.settings["disk_dir"]

    def spoil(path):
        data = path.read_bytes()
        with open(path, "r+b") as file:
            for place in (data.find(b"precious"), data.rfind(b"precious")):
                if place >= 0:
                    os.pwrite(file.fileno(), b"!", place)

    def check():
        assert cache.get_many(items) == items
        assert cache.files.open(namespace).read() == content
        cache.files.warm(namespace)
        cache.stats()

    cache.set_many(items)
    check()
    spoil(sidecar.address / "warmside.table")
    check()
    for harm, pattern in (
        (spoil, "**/*[0-9e]"),
        (lambda path: os.truncate(path, 100), "warmside-items/*"),
        (os.unlink, "warmside-items/*"),
        (lambda path: path.write_bytes(b"not a database" * 1000), "warmside-index.sqlite"),
    ):
        sidecar.child.stop()
        paths = list(disk.glob(pattern))
        assert paths
        for path in paths:
            harm(path)
        sidecar.start()
        check()
    with cache.files.open(namespace) as file:
        assert (file.read(), set(file.sources)) == (content, {"disk"})
