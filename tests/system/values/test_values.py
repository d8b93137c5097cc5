"""The value calls, on two hosts with a server each, in both stores."""

import hashlib
import time
from datetime import datetime, timedelta, timezone
from functools import partial

import pytest

from tests.support.waiting import together, until
from warmside import Conflict, InvalidArgument, keys

VALUES = [b"", b"\0\xff", "", "안녕 \0", None, 0, False, 1.0, -0.0, [], {}, {"z": 2**63 + 1, "a": [1.5, None]}, "null"]
ODD_KEYS = ["a b", "{tag}", "*", "%_\\", "nul\0", "'; DROP TABLE x; --", "한글", "😀" * 256, "e:keys", "\n"]


def test_values_come_back_as_they_went_in(a, b, store, site, namespace):
    for number, value in enumerate(VALUES):
        a.set(str(number), value)
    for reader, source in ((a, "memory"), (b, store), (b, "memory"), (site.first.client(namespace), store)):
        for number, value in enumerate(VALUES):
            entry = reader.get_entry(str(number))
            assert (repr(entry.value), entry.source) == (repr(value), source)
    assert [repr(b.get(str(number), default="missing")) for number in range(len(VALUES))] == list(map(repr, VALUES))
    assert (b.get("absent"), b.get("absent", default=7), b.get_entry("absent")) == (None, 7, None)


def test_any_text_is_a_key_and_a_tag(a, b, store):
    for key in ODD_KEYS:
        a.set(key, key, tags=[key])
    assert b.get_many(ODD_KEYS) == {key: key for key in ODD_KEYS}
    assert list(b.iter_keys()) == sorted(ODD_KEYS)
    assert list(b.iter_keys("%")) == ["%_\\"]
    for key in ODD_KEYS:
        a.invalidate(tag=key)
        assert list(b.get_many(ODD_KEYS)) == ODD_KEYS[ODD_KEYS.index(key) + 1 :]


def test_an_entry_is_the_same_in_every_tier(a, b, store):
    version = a.set("k", {"b": 1.0, "a": "é"}, ttl=90, tags=["x", "y"])
    entries = [a.get_entry("k"), b.get_entry("k"), b.get_entry("k")]
    for entry in entries:
        assert (entry.key, entry.version, entry.ttl, entry.tags, entry.stale) == ("k", version, 90, ("x", "y"), False)
        assert entry.sha256 == hashlib.sha256('{"a":"é","b":1}'.encode()).hexdigest() == keys.of(entry.value)
        assert entry.expires_at - entry.created_at == timedelta(seconds=90)
        assert abs(entry.created_at.timestamp() - time.time()) < 60
    assert len({entry.created_at for entry in entries}) == 1


def test_the_default_ttls(site, a):
    a.set("k", 1)
    assert a.get_entry("k").ttl == 600
    durable = site.a.client("durable")
    durable.set(a.namespace, 1)
    assert site.b.client("durable").get_entry(a.namespace).ttl is None


def test_a_write_is_seen_at_once_on_the_other_host(a, b, store):
    for number in range(50):
        writer, reader = (a, b) if number % 3 else (b, a)
        writer.set("k", number)
        assert (reader.get("k"), reader.get("k"), writer.get("k")) == (number, number, number)
    assert (a.delete("k"), b.get("k"), a.get("k"), b.delete("k")) == (True, None, None, False)


def test_exactly_one_add_wins(a, b, store):
    for round_number in range(5):
        key, tags = f"k{round_number}", [f"new-{round_number}"]
        won = together([partial((a, b)[number % 2].add, key, number, tags=tags) for number in range(16)])
        assert won.count(True) == 1
        assert a.get(key) == b.get(key) == won.index(True)


def test_compare_and_set(a, b, store):
    first = a.compare_and_set("k", "one", 0)
    second = b.compare_and_set("k", "two", first)
    with pytest.raises(Conflict, match=f"at version {second}"):
        a.compare_and_set("k", "three", first)
    with pytest.raises(Conflict, match="absent"):
        a.compare_and_set("other", "three", first)
    assert a.get_many(["k", "other"]) == {"k": "two"}


def test_compare_and_set_loses_no_increment(a, b, store):
    def increment(cache):
        for _ in range(10):
            while True:
                entry = cache.get_entry("n")
                try:
                    cache.compare_and_set("n", entry.value + 1, entry.version)
                    break
                except Conflict:
                    continue

    a.set("n", 0)
    together([partial(increment, cache) for cache in (a, b, a, b)])
    assert a.get("n") == b.get("n") == 40


def test_a_ttl_holds_in_every_tier(a, b, store, site, namespace):
    a.set_many({"k": 1, "other": 1}, ttl=1)
    expires_at = a.get_entry("k").expires_at.timestamp()
    assert b.get("k") == 1
    until(lambda: time.time() > expires_at + 0.002)
    assert [cache.get("k") for cache in (a, b, site.first.client(namespace))] == [None] * 3
    assert (list(a.iter_keys()), a.touch("k", 60), a.add("k", 2), a.delete("other")) == ([], False, True, False)


def test_an_absolute_expiry(a, b, store):
    moment = (datetime.now(timezone.utc) + timedelta(hours=1)).replace(microsecond=0)
    a.set("k", 1, expires_at=moment)
    assert (b.get_entry("k").expires_at, b.get_entry("k").ttl) == (moment, None)
    a.set("k", 2, expires_at=time.time() - 5)
    assert (a.get("k"), b.get("k")) == (None, None)


def test_touch_moves_the_expiry_of_every_copy(a, b, store):
    version = a.set("k", 1, ttl=60, tags=["t"])
    assert b.get("k") == 1
    assert a.touch_many(["k", "absent"], timedelta(days=3)) == 1
    for entry in (a.get_entry("k"), b.get_entry("k")):
        assert entry.version == version
        assert entry.expires_at - entry.created_at >= timedelta(days=3)
    assert b.touch("k", expires_at=1)
    assert (a.get("k"), b.get("k")) == (None, None)


def test_batches_beyond_the_limit_of_one_call(a, b, store):
    items = {f"k{number:04}": {"n": number, "padding": "x" * 200} for number in range(2500)}
    versions = a.set_many(items)
    assert len(set(versions.values())) == 2500
    assert b.get_many([*items, "absent", "k0000"]) == items
    assert {key: entry.version for key, entry in b.get_entries(items).items()} == versions
    assert b.add_many({"k0000": 1, "new": 2}) == {"k0000": False, "new": True}
    assert list(a.iter_keys("k")) == list(items)
    assert a.delete_many([*items, "absent"]) == 2500
    assert b.get_many(items) == {}
    assert (a.get_many([]), a.set_many({}), a.delete_many([])) == ({}, {}, 0)


@pytest.mark.long
def test_the_largest_values(a, b, store):
    items = {str(number): bytes([number]) * (16 << 20) for number in range(3)}
    a.set_many(items)
    assert b.get_many(items) == items
    assert a.get_entry("2").source in ("memory", "disk")
    a.set("0", b"small")
    assert b.get("0") == b"small"
    assert a.clear() == 3


def test_keys_come_in_pages(a, store):
    a.set_many(dict.fromkeys(["a", "b/1", "b/2", "b/3", "b/4", "c"], 0))
    first = a.list_keys("b/", page_size=2)
    last = a.list_keys("b/", page_size=2, page_token=first.next_page_token)
    assert (first.keys, last.keys, last.next_page_token) == (["b/1", "b/2"], ["b/3", "b/4"], None)


def test_a_tag_removes_its_entries_and_no_others(a, b, store, site):
    neighbour = site.b.client(a.namespace + "-2")
    neighbour.set("x", 1, tags=["x"])
    for key in ("x", "xy", "y", ""):
        a.set(f"k{key}", 1, tags=list(key))
    a.set("retagged", 1, tags=["x"])
    a.set("retagged", 2, tags=["y"])
    everything = list(a.iter_keys())
    assert len(b.get_many(everything)) == 5
    a.invalidate(tag="x")
    for cache in (a, b):
        assert list(cache.get_many(everything)) == list(cache.iter_keys()) == ["k", "ky", "retagged"]
    assert neighbour.get_entry("x").source == "memory"
    assert a.add("kx", 2, tags=["x"])
    assert b.get_many(["kx", "kxy"]) == {"kx": 2}


@pytest.mark.parametrize("no_tags", [(), [], set(), iter(())], ids=lambda tags: type(tags).__name__)
def test_an_empty_collection_of_tags_invalidates_nothing(a, no_tags):
    a.set("k", 1, tags=["t"])
    a.invalidate(tags=no_tags)
    assert a.get("k") == 1
    with pytest.raises(InvalidArgument, match="name a tag"):
        a.invalidate()


@pytest.mark.parametrize("count", [6, 3000])
def test_clear_says_how_many_went(a, b, store, count):
    a.set_many({f"k{number}": 0 for number in range(count)})
    a.set_many({f"tagged{number}": 0 for number in range(count // 3)}, tags=["t"])
    a.set("k1", "again")
    a.delete("k2")
    a.invalidate(tag="t")
    assert b.get("k0") == 0
    assert a.clear() == count - 1
    assert [cache.stats().total_requests for cache in (a, b)] == [0, 0]
    assert [counts.cache_size for counts in a.stats().tiers.values()] == [0, 0, 0]
    assert (a.get("k0"), b.get("k0"), list(b.iter_keys()), b.clear()) == (None, None, [], 0)


def test_stats_include_hits_from_shared_memory(a, b, site, namespace):
    a.set("k", 1)
    for key in ("absent", "k", "k", "absent"):
        b.get(key)
    site.b.client(namespace).get("k")
    stats = b.stats()
    assert (stats.hits, stats.misses, stats.total_requests, stats["hit_rate_percent"]) == (3, 2, 5, 60.0)
    assert (stats.cache_size, stats.max_size) == (1, 64 * 2048)
    tiers = {name: (counts.hits, counts.misses, counts.cache_size) for name, counts in stats.tiers.items()}
    assert tiers == {"memory": (2, 3, 1), "disk": (0, 3, 1), "redis": (1, 2, 1)}
    assert a.stats().total_requests == 0


def test_durable_hits_are_counted_from_every_tier_and_host(a, b, site, namespace):
    a.namespaces.update(namespace, durable=True)
    a.set_many({"hot": 1, "warm": 2, "cold": 3})
    for cache, key, times in ((a, "hot", 5), (b, "hot", 4), (site.second.client(namespace), "hot", 1), (a, "warm", 2)):
        assert all(cache.get(key) for _ in range(times))
    assert a.hit_count("warm") == 2
    try:
        until(lambda: a.hit_count("hot") == 10)
    finally:
        print(a.most_used(), a.stats(), b.stats())
    assert [(count.key, count.hits) for count in b.most_used(2)] == [("hot", 10), ("warm", 2)]
    a.set("hot", "new")
    assert (a.hit_count("hot"), a.hit_count("absent")) == (0, 0)


def test_volatile_namespaces_say_that_they_keep_no_hit_counts(a):
    with pytest.raises(InvalidArgument, match="only durable"):
        a.most_used()


def test_a_policy_holds_on_every_server_at_once(a, b, namespace):
    a.set("volatile", 1)
    assert b.get("volatile") == 1
    policy = a.namespaces.update(namespace, default_ttl=30, max_ttl=60, durable=True, disk=False)
    assert b.namespaces.get(namespace) == policy
    assert policy in b.namespaces.list()
    assert (a.get("volatile"), b.get("volatile")) == (None, None)
    b.set("k", 1)
    entry = a.get_entry("k")
    assert (entry.ttl, entry.source, a.stats().tiers["disk"].cache_size) == (30, "postgres", 0)
    for too_long in ({"ttl": 61}, {"expires_at": time.time() + 600}):
        with pytest.raises(InvalidArgument, match="at most 60 s"):
            b.set("k", 2, **too_long)
    for change, complaint in (({"durable": False}, "has entries"), ({"default_ttl": 61}, "exceeds")):
        with pytest.raises(Conflict if "durable" in change else InvalidArgument, match=complaint):
            a.namespaces.update(namespace, **change)
    assert b.get("k") == 1
    assert a.namespaces.update(namespace, max_ttl=0).max_ttl is None


def test_a_damaged_record_is_a_miss(site, a, b, store, namespace):
    site.first.client(namespace).set("k", b"precious")
    if store == "redis":
        [name] = site.redis.keys(f"*{{{namespace}}}:e:k")
        site.redis.hset(name, "record", site.redis.hget(name, "record").replace(b"precious", b"precioux"))
    else:
        site.sql("UPDATE warmside.entries SET record = set_byte(record, 17, 33) WHERE namespace = $1", namespace)
    assert b.get("k") is None
    assert a.add("k", b"again")


def test_a_watch_reports_changes_from_anywhere(a, b, store, site, namespace):
    with b.watch("user/") as through_sidecar, site.first.client(namespace).watch("user/") as direct:
        version = a.set("user/1", 1, tags=["t"])
        a.set("other", 1)
        a.add("user/1", "loses")
        a.touch("user/1", 60)
        b.delete("user/1")
        a.invalidate(tag="t")
        a.clear()
        for watch in (through_sidecar, direct):
            events = [next(watch) for _ in range(5)]
            assert [(event.kind, event.key or event.tag, event.version) for event in events] == [
                ("set", "user/1", version),
                ("touched", "user/1", version),
                ("deleted", "user/1", None),
                ("tag_invalidated", "t", None),
                ("cleared", None, None),
            ]
    assert list(direct) == []
