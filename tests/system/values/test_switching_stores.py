"""A namespace that becomes durable, or volatile again."""

import time

import pytest

from tests.support.command import complaint, output
from tests.support.waiting import background, until
from warmside import Conflict, Unavailable


def test_a_namespace_with_entries_stays_durable_unless_forced(site, a, b, namespace):
    a.namespaces.update(namespace, durable=True)
    a.set("k", "precious")
    with pytest.raises(Conflict, match="has entries"):
        b.namespaces.update(namespace, durable=False, disk=False)
    policy = a.namespaces.get(namespace)
    assert (policy.durable, policy.disk, b.get("k")) == (True, True, "precious")
    policy = a.namespaces.update(namespace, durable=False, force=True)
    assert (policy.durable, policy.default_ttl, a.get("k"), b.get("k")) == (False, 600, None, None)
    a.set("k", "cached")
    assert (b.get_entry("k").source, b.get("k")) == ("redis", "cached")


@pytest.mark.parametrize(
    "remove",
    [
        lambda cache: cache.delete("k"),
        lambda cache: cache.clear(),
        lambda cache: cache.invalidate(tag="t"),
        lambda cache: cache.touch("k", expires_at=time.time() - 60),
    ],
)
def test_an_empty_one_needs_no_force(a, namespace, remove):
    a.namespaces.update(namespace, durable=True)
    a.set("k", 1, tags=["t"])
    remove(a)
    assert not a.namespaces.update(namespace, durable=False).durable


def test_old_values_never_come_back(site, a, b, namespace):
    caches = (a, b, site.second.client(namespace))
    for turn in range(5):
        a.set_many({"k": turn, f"only in {turn}": 1}, "forever")
        assert [cache.get("k") for cache in caches] == [turn] * 3
        a.namespaces.update(namespace, durable=turn % 2 == 0, force=True)
        assert [(cache.get("k"), list(cache.iter_keys())) for cache in caches] == [(None, [])] * 3
    until(lambda: not site.redis.keys(f"*{{{namespace}}}:*"))


def test_the_command(command, namespace):
    output(command("namespace", "set", namespace, "--durable"))
    output(command("set", "k", "v"))
    assert "--force" in complaint(command("namespace", "set", namespace, "--volatile"), 4)
    assert "postgres" in output(command("namespace", "set", namespace, "--no-disk", "--force"))
    assert "redis" in output(command("namespace", "set", namespace, "--volatile", "--force"))


@pytest.mark.breaks_stores
def test_a_durable_write_that_the_switch_overtakes_is_refused(fleet, postgres, monkeypatch):
    monkeypatch.setattr("warmside._sync.retries.RETRY_DELAYS", ())
    proxy = fleet.proxy(postgres.port)
    servers = fleet.servers({"postgres": fleet.postgres_url_through(proxy)}, {}, lease=10)
    slow, other = (server.client("durable") for server in servers)
    gate = proxy.gate(b"the late value", "up")
    writing = background(slow.set, "k", "the late value")
    gate.wait()
    other.namespaces.update("durable", durable=False)
    gate.open()
    assert type(writing.exception(30)) is Unavailable
    other.namespaces.update("durable", durable=True)
    assert other.get("k") is None


@pytest.mark.breaks_stores
def test_a_volatile_write_that_the_switch_overtakes_does_not_come_back(fleet):
    proxy, url = fleet.redis_proxy()
    slow, other = (server.client() for server in fleet.servers({"redis": url}, {}, lease=10))
    gate = proxy.gate(b"the late value", "up")
    writing = background(slow.set, "k", "the late value")
    gate.wait()
    other.namespaces.update("default", durable=True)
    gate.open()
    writing.result(30)
    other.set("k", "newer")
    other.namespaces.update("default", durable=False, force=True)
    assert (slow.get("k"), other.get("k")) == (None, None)
