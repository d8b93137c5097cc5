"""Entries that never expire, and the policies that decide which do."""

import time
from datetime import datetime, timezone

import pytest

from tests.support.command import output, printed_json
from warmside import InvalidArgument, Item
from warmside.v1 import values_pb2 as pb
from warmside.v1.entry_pb2 import Value
from warmside.v1.values_pb2_grpc import ValueServiceStub


def lifetime(cache, key):
    entry = cache.get_entry(key)
    return entry.expires_at and round((entry.expires_at - entry.created_at).total_seconds())


def test_a_durable_value_stays_by_default(site, a, b, namespace):
    assert a.namespaces.update(namespace, durable=True).default_ttl is None
    assert a.namespaces.get("durable").default_ttl is None
    for cache in (a, site.a.client("durable")):
        cache.set(namespace, 1)
        cache.get_or_compute(f"{namespace}/computed", lambda: 2, jitter=0.5)
        assert (lifetime(cache, namespace), lifetime(cache, f"{namespace}/computed")) == (None, None)
    entries = [b.get_entry(namespace) for _ in range(2)]
    assert (entries[0].source, {(entry.expires_at, entry.ttl) for entry in entries}) == ("postgres", {(None, None)})


def test_a_policy_decides_what_a_write_without_a_ttl_gets(a, namespace):
    def after(**change):
        policy = a.namespaces.update(namespace, **change)
        a.set("k", 1)
        assert policy.default_ttl == lifetime(a, "k")
        return policy.default_ttl

    assert [after(disk=False), after(max_ttl=60), after(durable=True), after(max_ttl=0)] == [600, 60, 60, None]
    assert [after(default_ttl=600), after(durable=True), after(default_ttl="forever")] == [600, 600, None]
    assert [after(max_ttl=3600), after(max_ttl=0)] == [3600, None]


def test_a_maximum_refuses_forever(a, store, namespace):
    a.namespaces.update(namespace, max_ttl=3600)
    a.set("k", 1)
    for write in (lambda: a.set("k", 2, "forever"), lambda: a.touch("k", "forever")):
        with pytest.raises(InvalidArgument, match="at most 3,600 s, but this is forever"):
            write()
    with pytest.raises(InvalidArgument, match="exceeds"):
        a.namespaces.update(namespace, default_ttl="forever")
    assert a.get("k") == 1


def test_every_write_can_ask_for_no_expiry(a, b, store, namespace):
    a.namespaces.update(namespace, default_ttl=60)
    a.set("set", 1, "forever", tags=["t"])
    a.add("add", 1, "forever")
    a.set_many({"many": 1}, "forever")
    a.set_items([Item("item", 1, "forever")])
    a.set("touched", 1)
    assert lifetime(b, "touched") == 60
    a.touch("touched", "forever")
    for cache in (a, b):
        assert [(entry.expires_at, entry.ttl) for entry in cache.get_entries(a.iter_keys()).values()] == [
            (None, None)
        ] * 5
    envelope = b.get_entry("touched").to_envelope()
    assert (envelope["expires_at"], envelope["ttl_sec"]) == (None, None)
    a.touch("add", 30)
    assert b.get_entry("add").expires_at.timestamp() == pytest.approx(time.time() + 30, abs=20)
    a.invalidate(tag="t")
    assert b.get("set") is None


def test_a_grpc_caller_can_write_back_the_expiry_that_it_read(site, a, store, namespace):
    stub, name = ValueServiceStub(site.a.channel()), {"namespace": namespace, "key": "k"}
    a.set("k", 1, "forever")
    never = stub.Get(pb.GetRequest(**name)).entry.expire_time
    assert never.ToJsonString() == "9999-01-01T00:00:00Z"
    for moment in (never, datetime.max.replace(tzinfo=timezone.utc)):
        stub.Set(pb.SetRequest(**name, value=Value(text="new"), expire_time=moment))
        assert (a.get("k"), stub.Get(pb.GetRequest(**name)).entry.expire_time) == ("new", never)


def test_the_command_says_forever(command, namespace):
    assert "forever" in output(command("namespace", "set", namespace, "--durable"))
    assert printed_json(command("namespace", "set", namespace, "--ttl=30d", "--json"))["default_ttl"] == 30 * 86400
    assert printed_json(command("namespace", "set", namespace, "--ttl=forever", "--json"))["default_ttl"] is None
