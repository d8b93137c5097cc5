"""What compare-and-set keeps of the entry that it replaces."""

import time

import pytest

from tests.support.command import output
from tests.support.waiting import background
from warmside import Conflict
from warmside.v1 import values_pb2 as pb
from warmside.v1.entry_pb2 import Item, Value
from warmside.v1.values_pb2_grpc import ValueServiceStub
from warmside.wire.limits import MIB


def terms(cache, key="k"):
    entry = cache.get_entry(key)
    return entry.expires_at, entry.ttl, entry.tags


@pytest.mark.parametrize("expiry", [{"ttl": 5000}, {"ttl": "forever"}, {"expires_at": time.time() + 86400}], ids=list)
def test_it_keeps_the_expiry_and_the_tags(site, a, b, store, namespace, expiry):
    version = a.set("k", 1, tags=["users", "admins"], **expiry)
    before, caches = terms(b), (a, b, site.first.client(namespace))
    for cache in caches:
        version = cache.compare_and_set("k", 2, version)
        assert [(each.get("k"), terms(each)) for each in caches] == [(2, before)] * 3
    a.compare_and_set("k", 3, version)
    assert [cache.get("k") for cache in caches] == [3] * 3
    b.invalidate(tag="users")
    assert [cache.get("k") for cache in caches] == [None] * 3


def test_what_is_given_replaces_the_old(a, b, store):
    version = a.set("k", 1, 5000, ["old"])
    version = a.compare_and_set("k", 2, version, ttl=70)
    expires_at, ttl, tags = terms(b)
    assert (ttl, tags, expires_at.timestamp()) == (70, ("old",), pytest.approx(time.time() + 70, abs=20))
    version = a.compare_and_set("k", 3, version, tags=["new"])
    a.invalidate(tag="old")
    assert terms(b) == (expires_at, 70, ("new",))
    a.compare_and_set("k", 4, version, tags=[])
    a.invalidate(tag="new")
    assert terms(a) == terms(b) == (expires_at, 70, ())


def test_an_absent_key_has_nothing_to_keep(a, store, namespace):
    a.namespaces.update(namespace, default_ttl=70)
    version = a.set("k", 1, 5000, ["old"])
    a.invalidate(tag="old")
    with pytest.raises(Conflict, match="absent"):
        a.compare_and_set("k", 2, version)
    a.compare_and_set("k", 2, 0)
    assert terms(a)[1:] == (70, ())


def test_a_batch_by_grpc_keeps_each_items_own(site, a, b, store, namespace):
    """The old values are more than one read of the store returns."""
    versions = {key: a.set(key, bytes(12 * MIB), 100 + len(key), [key]) for key in ("x", "yy", "zzz")}
    versions["outdated"] = a.set("outdated", "old", tags=["t"]) + 1
    items = [Item(key=key, value=Value(text="new"), if_version=version) for key, version in versions.items()]
    response = ValueServiceStub(site.b.channel()).SetMany(pb.SetManyRequest(namespace=namespace, items=items))
    assert [result.stored for result in response.results] == [True, True, True, False]
    assert [terms(b, key)[1:] for key in ("x", "yy", "zzz")] == [(101, ("x",)), (102, ("yy",)), (103, ("zzz",))]


def test_it_keeps_the_time_in_which_a_stale_value_may_be_served(site, a, store):
    def fail():
        raise OSError

    a.get_or_compute("k", lambda: 1, 100, stale_if_error=3600)
    a.compare_and_set("k", 2, a.get_entry("k").version)
    a.touch("k", expires_at=time.time() - 10)
    assert a.get_or_compute("k", fail, 100, stale_if_error=3600) == 2


def test_the_command(command, a):
    def after(*flags):
        output(command("set", "k", "new", f"--if-version={a.get_entry('k').version}", *flags))
        return terms(a)[1:]

    a.set("k", "old", 5000, ["t"])
    assert [after(), after("--ttl=forever"), after("--no-tags")] == [(5000, ("t",)), (None, ("t",)), (None, ())]


def test_a_damaged_record_counts_as_absent(site, a, namespace):
    a.namespaces.update(namespace, durable=True)
    version = a.set("k", b"precious", tags=["t"])
    site.sql("UPDATE warmside.entries SET record = set_byte(record, 17, 33) WHERE namespace = $1", namespace)
    with pytest.raises(Conflict, match="absent"):
        a.compare_and_set("k", 2, version)
    assert a.get("k") is None


@pytest.mark.breaks_stores
@pytest.mark.parametrize("name", ["default", "durable"])
def test_a_change_just_before_the_commit_is_not_undone(fleet, postgres, name):
    to_redis, redis_url = fleet.redis_proxy()
    to_postgres = fleet.proxy(postgres.port)
    servers = fleet.servers({"redis": redis_url, "postgres": fleet.postgres_url_through(to_postgres)}, {}, lease=10)
    slow, other = (server.client(name) for server in servers)

    def replace_while(change):
        gate = (to_postgres if name == "durable" else to_redis).gate(b"the new value", "up")
        replacing = background(slow.compare_and_set, "k", "the new value", other.set("k", 1, 60, ["t"]))
        gate.wait()
        change()
        gate.open()
        return replacing.exception(30)

    assert replace_while(lambda: other.touch("k", "forever")) is None
    assert (other.get("k"), terms(other)) == ("the new value", (None, None, ("t",)))
    assert isinstance(replace_while(lambda: other.invalidate(tag="t")), Conflict)
    assert other.get("k") is None
