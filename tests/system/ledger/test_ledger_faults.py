"""Locks, records, counters and objects, while answers get lost and processes are killed."""

import itertools
import threading
from contextlib import suppress

import pytest

from tests.support.fleet import Fleet, kill_tree
from tests.support.waiting import background, until
from tests.support.work import never
from warmside import Conflict, Unavailable
from warmside_cli.local.engines import Postgres


def test_a_call_whose_answer_is_lost_has_its_effect_once(fleet):
    proxy = fleet.proxy(fleet.postgres.port)
    cache = fleet.sidecar(fleet.server(postgres=fleet.postgres_url_through(proxy), lease=10)).client()

    def losing(pattern, call, *arguments, **options):
        gate = proxy.gate(pattern, "down")
        calling = background(call, *arguments, **options)
        gate.wait()
        return calling.result(30)

    assert losing(b"done", cache.increment, "n", limit=1) == cache.counters.get("n").count == 1
    assert losing(b"an owner", cache.locks.acquire, "job", owner="an owner") == cache.locks.get("job")
    assert losing(b"reserved", cache.run_once, "k", lambda: "ran") == cache.run_once("k", never) == "ran"


def test_fencing_tokens_grow_even_if_postgres_goes_back(fleet):
    server = fleet.server()
    backed_up, *later = [server.client().locks.acquire(name).token for name in "abc"]
    server.child.stop()
    fleet.sql("SELECT setval('warmside.tokens', $1)", backed_up)
    assert server.start().client().locks.acquire("d").token > max(later)


@pytest.mark.timeout(200)
def test_nothing_acknowledged_is_lost_when_the_server_and_postgres_are_killed_under_load(tmp_path):
    postgres = Postgres(tmp_path / "postgres")
    postgres.start()
    with Fleet(postgres) as fleet:
        fleet.stack.callback(postgres.stop)
        server = fleet.server()
        cache, done = fleet.sidecar(server).client(timeout=3), threading.Event()
        acknowledged, runs = {kind: {} for kind in ("lock", "record", "count", "object")}, []
        steps = {
            "lock": lambda name: cache.locks.acquire(name, ttl=3600),
            "record": lambda name: cache.run_once(name, lambda: runs.append(name) or [name], lease=3600),
            "count": lambda name: cache.increment("total", request_id=name),
            "object": lambda name: cache.files.put(f"objects/{name}", name * 1000),
        }

        def load(kind):
            """Counts and objects are tried until they work, under the same name."""
            for name in map(str, itertools.count()):
                while not done.is_set() or kind == "count":
                    with suppress(Unavailable):
                        acknowledged[kind][name] = steps[kind](name)
                    if name in acknowledged[kind] or kind in ("lock", "record"):
                        break
                if done.is_set():
                    return

        def progress():
            before = {kind: len(results) for kind, results in acknowledged.items()}
            until(lambda: all(len(acknowledged[kind]) > before[kind] + 10 for kind in before), 60)

        loads = [background(load, kind) for kind in steps]
        for victims in ([server], [postgres], [postgres, fleet.valkey, server]):
            progress()
            for victim in victims:
                kill_tree(victim.child)
            for victim in victims:
                victim.start()
        progress()
        done.set()
        assert [each.result(60) for each in loads] == [None] * 4

        tokens = [lock.token for lock in acknowledged["lock"].values()]
        assert tokens == sorted(set(tokens))
        assert {name: cache.locks.get(name) for name in acknowledged["lock"]} == acknowledged["lock"]
        with pytest.raises(Conflict):
            cache.lock("0")
        assert {name: cache.run_once(name, never) for name in acknowledged["record"]} == acknowledged["record"]
        assert len(runs) == len(set(runs))
        assert list(acknowledged["count"].values()) == list(range(1, cache.counters.get("total").count + 1))
        for name, stored in acknowledged["object"].items():
            assert (cache.files.describe(stored.path), cache.files.open(stored.path).read()) == (
                stored,
                name.encode() * 1000,
            )
