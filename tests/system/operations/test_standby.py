"""A commit that waits for a synchronous standby is invisible, and appears long after its caller has given up."""

from contextlib import ExitStack, contextmanager

import psutil
import pytest

from tests.support import engines
from tests.support.fleet import Fleet, kill_tree
from tests.support.waiting import background, until
from tests.support.web import fetch
from warmside import OutcomeUnknown, Unavailable

WAITING = (
    "SELECT pid FROM pg_stat_activity WHERE wait_event = 'SyncRep' AND datname = current_database() AND query ~ $1"
)
LONG_LEASE = 30
"""No term ends, so nothing but the write itself makes a host confirm its copies."""

WRITES = {
    "set": (lambda cache: cache.set("k", "new"), "new"),
    "delete": (lambda cache: cache.delete("k"), None),
    "tag": (lambda cache: cache.invalidate("t"), None),
    "clear": (lambda cache: cache.clear(), None),
}


@pytest.fixture(scope="module")
def pair():
    with ExitStack() as stack:
        primary = (yard := engines.Yard(stack)).postgres()
        yield primary, yard.postgres(engines.Standby, primary=primary)


@pytest.fixture
def fleet(pair):
    with Fleet(pair[0]) as fleet:
        fleet.standby = pair[1]
        yield fleet


def waiting(fleet, pattern, count=1):
    """The Postgres processes whose commits wait, once there are that many."""
    return until(lambda: len(found := fleet.sql(WAITING, pattern)) >= count and [pid for (pid,) in found])


def end_waits(fleet, calls, ending="cancel"):
    """As an operator would, until the calls have returned."""

    def have_returned():
        fleet.sql(f"SELECT pg_{ending}_backend(pid) FROM ({WAITING}) AS waiting", "")
        return all(call.done() for call in calls)

    until(have_returned)


def durable(server, *namespaces):
    for name in namespaces:
        server.client().namespaces.update(name, durable=True)


def all_unknown(*calls):
    errors = [each.exception(30) for each in [background(call) for call in calls]]
    assert [type(error) for error in errors] == [OutcomeUnknown] * len(calls), errors


def holds(cache, value):
    return cache.get("k") == value and cache.get_entry("k").source == "memory"


@contextmanager
def frozen(pid):
    (process := psutil.Process(pid)).suspend()
    try:
        yield
    finally:
        process.resume()


def test_hosts_agree_once_the_standby_is_back(fleet):
    first, second = fleet.servers({}, {}, lease=LONG_LEASE)
    here, there = fleet.sidecars(first, second)
    durable(first, *WRITES)
    for name in WRITES:
        first.client(name).set("k", "old", tags=["t"])
    events = {name: second.client(name).watch() for name in WRITES}
    with fleet.standby.away():
        all_unknown(*(lambda name=name: WRITES[name][0](here.client(name)) for name in WRITES))
        for name in WRITES:
            assert next(events[name]).kind == "missed"
            until(lambda name=name: holds(there.client(name), "old"))
    for name, (_, expected) in WRITES.items():
        until(lambda name=name, expected=expected: first.client(name).get("k") == expected)
        until(lambda name=name, expected=expected: there.client(name).get("k") == expected, 10)


@pytest.mark.parametrize("server", ["lives on", "dies", pytest.param("stops", marks=pytest.mark.deployments)])
def test_a_commit_that_appears_after_later_ones_is_still_announced(fleet, server):
    """When the standby answers, the waiting commits wake in any order."""
    first, second = fleet.servers({"lease": LONG_LEASE if server == "lives on" else 1.5}, {"lease": LONG_LEASE})
    reader, beats = fleet.sidecar(second).client("durable"), "SELECT max(beat) FROM warmside.servers"
    reader.set("k", "old")
    with ExitStack() as until_last:
        with fleet.standby.away():
            write = background(first.client("durable").set, "k", "new")
            until_last.enter_context(frozen(*waiting(fleet, r"\.put\(")))
            first.child.kill() if server == "dies" else None
            assert isinstance(write.exception(30), OutcomeUnknown)
        first.child.stop() if server == "stops" else None
        [(beat,)] = fleet.sql(beats)
        until(lambda: fleet.sql(beats)[0][0] > beat + 5 or fleet.sql("SELECT FROM pg_locks WHERE NOT granted"))
        assert until(lambda: reader.get("k")) == "old"
    until(lambda: reader.get("k") == "new", 10)


@pytest.mark.long
@pytest.mark.parametrize("subject", ["deleted file", "URL key", "slot", "policy"])
def test_the_other_things_that_hosts_keep_follow_too(fleet, subject):
    first, second = fleet.servers({}, {}, lease=LONG_LEASE, version_check=600)
    writer, holder = first.client(), fleet.sidecar(second).client()
    (fleet.origin / "f").write_text("text")
    holder.files.warm("f")
    signed = holder.files.url("f")
    with holder.files.stream("f", "kim") as stream:
        write, has_followed = {
            "deleted file": (lambda: writer.events.publish("content_deleted", "f"), lambda: not holder.files.locate()),
            "URL key": (lambda: writer.files.rotate_url_key(grace=0), lambda: fetch(signed).status == 403),
            "slot": (lambda: writer.release_slot("kim"), lambda: fetch(stream.url).status == 403),
            "policy": (lambda: writer.namespaces.update("n", durable=True), lambda: holder.namespaces.get("n").durable),
        }[subject]
        with fleet.standby.away():
            all_unknown(write)
            assert not has_followed()
        until(has_followed, 10)


@pytest.mark.parametrize(
    "removal",
    [WRITES["delete"][0], WRITES["tag"][0], WRITES["clear"][0], lambda cache: cache.invalidate(prefix="k")],
    ids=["delete", "tag", "clear", "prefix"],
)
def test_a_waiting_write_does_not_outlive_its_callers_next_removal(fleet, removal):
    server = fleet.server(lease=LONG_LEASE)
    cache = server.client("durable", timeout=30)
    with fleet.standby.away():
        background(cache.set, "k", "first", tags=["t"])
        waiting(fleet, r"\.put\(")
        removed = background(removal, cache)
        blocked = "SELECT FROM pg_stat_activity WHERE wait_event_type = 'Lock' AND query !~ 'servers|slots'"
        until(lambda: removed.done() or fleet.sql(blocked))
    removed.result(30)
    until(lambda: not fleet.sql(WAITING, r"\.put\("))
    assert cache.get("k") is None


@pytest.mark.parametrize(
    ("ending", "route"),
    [("cancel", "direct"), ("terminate", "direct"), pytest.param("cancel", "pooled", marks=pytest.mark.deployments)],
)
def test_a_commit_whose_wait_is_ended_is_not_acknowledged(fleet, ending, route):
    fleet.sql(f"ALTER DATABASE {fleet.sql('SELECT current_database()')[0][0]} SET client_min_messages = error")
    pooler = engines.PgBouncer(engines.Yard(fleet.stack), fleet.postgres) if route == "pooled" else fleet.postgres
    server = fleet.server(lease=LONG_LEASE, postgres=fleet.postgres_url_through(pooler))
    writer, holder = server.client("durable"), fleet.sidecar(server).client("durable")
    holder.set("k", "old")
    with fleet.standby.away():
        write = background(writer.set, "k", "new")
        end_waits(fleet, [write], ending)
        assert isinstance(write.exception(), OutcomeUnknown)
        assert ending == "terminate" or "standby" in str(write.exception())
    until(lambda: holder.get("k") == "new", 10)


def test_a_retry_that_finds_its_work_done_waits_for_the_standby_too(fleet):
    server = fleet.server(lease=LONG_LEASE)
    cache = server.client("durable")
    cache.set_many({"k": 1, "tagged": 1}, tags=["t"])
    calls = (lambda: cache.delete("k"), lambda: cache.invalidate("t"), lambda: cache.increment("n", request_id="one"))
    with fleet.standby.away():
        for _ in ("first attempt", "retry"):
            attempts = [background(call) for call in calls]
            end_waits(fleet, attempts)
            assert all(isinstance(each.exception(), Unavailable) for each in attempts)
    assert until(calls[2]) == 1


@pytest.mark.deployments
def test_a_policy_that_a_failover_loses_does_not_hide_the_next_one():
    with ExitStack() as stack:
        primary = (yard := engines.Yard(stack)).postgres()
        standby, fleet = yard.postgres(engines.Standby, primary=primary), stack.enter_context(Fleet(primary))
        both = fleet.postgres_url.replace(f":{primary.port}", f":{primary.port},127.0.0.1:{standby.port}")
        namespaces = fleet.server(postgres=both, lease=LONG_LEASE).client().namespaces
        standby.stop()
        update = background(namespaces.update, "lost", durable=True)
        end_waits(fleet, [update])
        standby.retire()
        until(lambda: namespaces.get("lost").durable)
        kill_tree(primary.child)
        engines.engines.Postgres.start(standby)
        standby.promote()
        until(lambda: namespaces.update("next", durable=True))
        assert [namespaces.get(name).durable for name in ("lost", "next")] == [False, True]
