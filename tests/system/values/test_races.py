"""Each race that the protocol guards against, forced with a gate in a proxy."""

import os
import queue
import time

import pytest

from tests.support.fleet import freeze, thaw
from tests.support.waiting import background, until
from warmside import Conflict, OutcomeUnknown, Unavailable
from warmside.v1 import link_pb2 as link
from warmside.v1.link_pb2_grpc import LinkServiceStub
from warmside_common.rpc.link_version import LINK_VERSION


@pytest.fixture
def gated(fleet):
    """A host whose server reaches Redis through a proxy, and a second server that does not."""
    fleet.gates, url = fleet.redis_proxy()
    fleet.first, fleet.second = fleet.servers({"redis": url}, {})
    fleet.host = fleet.sidecar([fleet.first, fleet.second])
    return fleet


def test_a_reply_that_is_overtaken_by_an_invalidation_is_neither_kept_nor_shared(gated):
    writer, reader = gated.second.client(), gated.host.client()
    changes = {
        "set": (lambda: writer.set("set", "new"), "new"),
        "delete": (lambda: writer.delete("delete"), None),
        "tag": (lambda: writer.invalidate(tag="tag"), None),
        "clear": (writer.clear, None),
        "own": (lambda: reader.set("own", "new"), "new"),
    }
    for key, (change, expected) in changes.items():
        writer.set(key, f"old-{key}", tags=[key])
        gate = gated.gates.gate(f"old-{key}".encode(), "down")
        early = background(reader.get, key)
        gate.wait()
        change()
        assert reader.get(key) == expected
        gate.open()
        assert early.result() in (f"old-{key}", expected)
        assert reader.get(key) == expected


def test_readers_of_one_key_share_one_fetch(gated):
    gated.second.client().set("popular", "the-value")
    reader, gate = gated.host.client(), gated.gates.gate(b"the-value", "down")
    reads = [background(reader.get, "popular") for _ in range(10)]
    gate.wait()
    reader.stats()
    gate.open()
    assert [read.result() for read in reads] == ["the-value"] * 10
    assert gated.gates.seen["down"].count(b"the-value") == 1


def test_after_a_move_copies_are_confirmed_by_version_and_registered(fleet):
    first, second = fleet.servers({}, {})
    proxy = fleet.proxy(second.port)
    sidecar, writer = fleet.sidecar([first, proxy]), second.client()
    payload = os.urandom(5000)
    writer.set_many({"same": payload, "changed": "old"})
    reader = sidecar.client()
    assert len(reader.get_many(["same", "changed"])) == 2

    freeze(sidecar.child)
    first.child.stop()
    writer.set("changed", "new")
    thaw(sidecar.child)
    assert reader.get("changed") == "new"
    entry = reader.get_entry("same")
    assert (entry.value, entry.source) == (payload, "memory")
    assert b"same" in proxy.seen["up"]
    assert payload[:32] not in proxy.seen["down"]
    writer.set("same", "new")
    assert reader.get("same") == "new"


def test_a_delete_whose_server_died_unheard(gated):
    holder, writer = gated.sidecar(gated.second).client(), gated.second.client()
    holder.set_many({"retried": "old", "abandoned": "old"})
    gate = gated.gates.gate(b"*2\r\n$16\r\n", "down")  # The two versions that went.
    attempt = background(gated.first.client().delete_many, ["retried", "abandoned"])
    gate.wait()
    gated.first.child.kill()
    assert isinstance(attempt.exception(), OutcomeUnknown)

    assert writer.delete("retried") is False
    assert holder.get("retried") is None
    until(lambda: holder.get("abandoned") is None)


@pytest.mark.parametrize(
    "write",
    [lambda cache: cache.delete("k"), lambda cache: cache.touch("k"), lambda cache: cache.invalidate("t")],
    ids=["delete", "touch", "invalidate"],
)
def test_a_write_that_changes_nothing_still_invalidates(site, a, b, namespace, write):
    b.set("k", "old", tags=["t"])
    site.redis.delete(*site.redis.keys(f"*{{{namespace}}}*"))
    assert b.get("k") == "old"
    assert not write(a)
    assert b.get("k") is None


@pytest.mark.parametrize("evicted", ["t:t", "keys"])
def test_an_evicted_stamp_never_revives_an_entry(site, namespace, evicted):
    cache = site.first.client(namespace)
    cache.set("k", "old", tags=["t"])
    assert site.redis.delete(*site.redis.keys(f"*{{{namespace}}}:{evicted}")) == 1
    cache.invalidate(tag="t") if evicted == "t:t" else cache.clear()
    cache.set("other", 1, tags=["t"])
    assert cache.get("k") is None


def test_a_key_that_is_made_again_has_a_new_version(a, b, store):
    versions = []
    for cache in (a, b, a, b):
        versions.append(cache.set("k", "same"))
        cache.delete("k")
    a.set("k", "same")
    assert len(set(versions)) == 4
    with pytest.raises(Conflict):
        b.compare_and_set("k", "other", versions[0])


def test_a_stalled_write_is_not_retried_and_cannot_land_late(gated):
    cache, watch = gated.host.client(), gated.second.client().watch()
    cache.set("other", "loads the script")
    gate = gated.gates.gate(b"stalled-value", "up")
    with pytest.raises(OutcomeUnknown):
        cache.set("k", "stalled-value")
    cache.set("k", "newer")
    assert gated.gates.seen["up"].count(b"stalled-value") == 1
    assert [next(watch).kind for _ in range(2)] == ["set", "missed"]

    scripts_run = gated.redis.info("commandstats")["cmdstat_evalsha"]["calls"]
    gate.open()
    until(lambda: gated.redis.info("commandstats")["cmdstat_evalsha"]["calls"] > scripts_run)
    assert gated.second.client().get("k") == cache.get("k") == "newer"


def test_a_write_whose_answer_is_lost_still_reaches_the_holders(gated):
    holder = gated.sidecar(gated.second).client()
    holder.set("k", "old")
    gated.gates.gate(b"*1\r\n*4\r\n", "down")
    with pytest.raises(OutcomeUnknown):
        gated.host.client().set("k", "new")
    until(lambda: holder.get("k") == "new")


def test_an_eviction_notice_ends_only_the_registration_that_it_names(site, namespace):
    up, writer = queue.SimpleQueue(), site.second.client(namespace)
    stream = LinkServiceStub(site.first.channel()).Link(iter(up.get, None))
    down = (message for frame in stream for message in frame.messages)

    def fetch(key, registration):
        return link.Up(id=registration, fetch=link.FetchRequest(namespace=namespace, keys=[key], versions=[0]))

    def notice(key, registration):
        return link.Up(notice=link.EvictionNotice(namespace=namespace, key=key, registration=registration))

    up.put(link.LinkRequest(messages=[link.Up(heartbeat=link.Heartbeat(link_version=LINK_VERSION))]))
    assert next(down).HasField("lease")
    up.put(link.LinkRequest(messages=[fetch("crossed", 1), fetch("crossed", 2), notice("crossed", 1)]))
    up.put(link.LinkRequest(messages=[fetch("ended", 3), notice("ended", 3), fetch("last", 4)]))
    assert {next(down).id for _ in range(4)} == {1, 2, 3, 4}
    write = background(writer.set_many, {"crossed": 1, "ended": 1})
    invalidation = next(down)
    assert [change.name for change in invalidation.invalidation.changes] == ["crossed"]
    assert not write.done()
    up.put(link.LinkRequest(messages=[link.Up(acknowledge=invalidation.id), link.Up(goodbye=True)]))
    write.result()
    up.put(None)


def test_a_server_that_still_reaches_the_old_primary_answers_nothing(fleet):
    behind = fleet.server()
    sidecar = fleet.sidecar(behind)
    sidecar.client().set("k", "old")
    reader = sidecar.client(timeout=1)
    ahead = fleet.server(redis=fleet.new_valkey().url)
    ahead.client().set("k", "new")
    assert fleet.redis.keys("*:e:k")
    with pytest.raises(Unavailable):
        reader.get("k")
    with pytest.raises(Unavailable, match="former primary"):
        behind.client().get("k")
    assert not behind.is_ready()

    ahead.child.stop()  # With nobody left on the new primary, the old one may serve again, but from empty.
    assert until(lambda: [reader.get("k")]) == [None]


def test_a_file_that_is_overwritten_between_two_blocks_is_never_mixed(site, a, namespace):
    path = site.origin / namespace
    path.write_bytes(b"1" * (3 << 20))
    with a.files.open(namespace) as file:
        assert file.read(1000) == b"1" * 1000
        with open(path, "r+b") as original:
            original.write(b"2" * (3 << 20))
        with pytest.raises(Conflict, match="changed"):
            file.read()
    assert a.files.open(namespace).read() == b"2" * (3 << 20)


def test_a_file_is_not_read_in_the_middle_of_one_long_write(site, a, namespace):
    path, size = site.origin / namespace, 1 << 30
    with open(path, "wb", buffering=0) as original:
        original.truncate(size)
        before = path.stat().st_ctime_ns
        write = background(original.write, b"2" * size)
        until(lambda: path.stat().st_ctime_ns != before or write.done())
        with a.files.open(namespace) as file:
            file.seek(-4, os.SEEK_END)
            assert file.read() == b"2222"
        write.result()
    path.unlink()


def test_a_write_whose_caller_gave_up_is_not_begun(site, namespace, store):
    slow = [1e-7] * 200_000  # An exponent takes the slow way to the canonical form.
    cache, began = site.a.client(namespace, timeout=60), time.monotonic()
    cache.set("shows how long this machine takes", slow)
    with pytest.raises(Unavailable):
        site.a.client(namespace, timeout=min(0.4, (time.monotonic() - began) / 4)).set("k", slow)
    cache.set("k", "newer")
    cache.set("waits its turn behind the first", slow[:20_000])
    assert cache.get("k") == "newer"


def test_calls_that_stalled_on_the_link_are_not_begun_after_their_deadlines(fleet):
    server = fleet.server(lease=30)
    sidecar = fleet.sidecar(server)
    cache, in_transition = sidecar.client(), sidecar.client(timeout=0.2)
    cache.increment("count")
    freeze(server.child)
    for call in (
        lambda: in_transition.counters.reset("count"),
        lambda: in_transition.locks.acquire("job"),
        lambda: in_transition.set("k", 1),
    ):
        with pytest.raises(OutcomeUnknown):
            call()
    with pytest.raises(Unavailable):  # Meanwhile, the last deadline passes on the server's clock too.
        in_transition.get("absent")
    thaw(server.child)
    assert (cache.increment("count"), cache.locks.get("job"), cache.get("k")) == (2, None, None)


def test_a_claim_whose_caller_left_while_it_was_being_made_is_released(fleet):
    proxy, url = fleet.redis_proxy()
    server = fleet.server(redis=url, lease=30)  # The claim would lapse after a minute.
    sidecar = fleet.sidecar(server)
    sidecar.client().get_or_compute("loads the scripts", lambda: 1)
    gate = proxy.gate(b"the-slow-key", "up")
    assert not sidecar.client(fallback_after=0.2).get_or_compute_result("the-slow-key", lambda: 1).stored
    sidecar.client().stats()  # It travels behind the release.
    claims = fleet.redis.info("commandstats")["cmdstat_hdel"]["calls"]
    gate.open()
    until(lambda: fleet.redis.info("commandstats")["cmdstat_hdel"]["calls"] > claims)
    assert background(server.client(fallback_after=10).get_or_compute, "the-slow-key", lambda: 2).result(20) == 2
