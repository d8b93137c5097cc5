"""The Node.js client's concurrent calls, which share the pipeline."""

import pytest

from tests.support.fleet import freeze, thaw

pytestmark = pytest.mark.node

OUTCOMES = "const outcomes = (calls) => Promise.all(calls.map((call) => call.catch((error) => error.name)));"


def test_concurrent_calls_keep_their_own_outcomes(node, site, b, namespace):
    b.namespaces.update(namespace, max_ttl=1000)
    count = 3000  # More than a pipeline takes at once.
    calls = f"{OUTCOMES} return outcomes(Array.from({{length: {count}}}, (_, n) => %s))"
    stored = node(calls % "cache.set(`k${n}`, n, {ttl: n % 3 ? 60 : 2000})")
    assert stored == [True if number % 3 else "InvalidArgument" for number in range(count)]
    assert node(calls % "cache.delete(`k${n}`)") == [bool(number % 3) for number in range(count)]
    b.set_many({f"k{number}": number for number in range(0, count, 2)})
    before = site.redis.info("commandstats")["cmdstat_evalsha"]["calls"]
    assert node(calls % "cache.get(`k${n}`)") == [None if number % 2 else number for number in range(count)]
    assert site.redis.info("commandstats")["cmdstat_evalsha"]["calls"] - before < count / 10


def test_a_write_that_waits_for_a_dead_host_holds_up_no_other(fleet, start, namespace):
    living, dead = fleet.sidecars(*[fleet.server(lease=10)] * 2)
    dead.client(namespace).set("held", "old")
    node = start(living.address)
    freeze(dead.child)
    race = "globalThis.held = cache.set('held', 'new'); return Promise.race([held.then(() => 0), cache.set('free', 1)])"
    assert node(race) is True
    thaw(dead.child)
    assert node("return held") is True


def test_a_write_that_timed_out_cannot_overwrite_the_next_one(start, host, b):
    sidecar = host()
    node = start(sidecar.address)
    node("globalThis.hasty = new warmside.Client({namespace: cache.namespace, timeout: 0.3}); await hasty.get('k')")
    freeze(sidecar.child)
    failed = node(f"{OUTCOMES} return outcomes([hasty.set('k', 'late'), hasty.get('other')])")
    assert failed == ["OutcomeUnknown", "Unavailable"]
    b.set("k", "next")
    thaw(sidecar.child)
    assert node("await hasty.set('other', 1); return hasty.get('k')") == "next"


def test_a_killed_sidecar_leaves_writes_unknown_and_reads_are_retried(start, host, b):
    sidecar = host()
    node = start(sidecar.address)
    b.set("k", "v")
    node("await cache.get('connects')")
    freeze(sidecar.child)
    node(f"""{OUTCOMES}
        globalThis.write = outcomes([cache.set('w', 1)]);
        globalThis.read = cache.get('k').catch(() => cache.get('k'));
        await new Promise((sent) => setImmediate(() => setImmediate(sent)))""")
    sidecar.child.kill()
    assert node("return write") == ["OutcomeUnknown"]
    sidecar.start()
    assert node("return read") == "v"


def test_a_process_that_never_closes_its_client_still_ends(node):
    node("await new warmside.Client({namespace: cache.namespace}).set('k', 1)")
    node.process.stdin.close()
    assert node.process.wait(30) == 0


def test_a_close_lets_calls_in_flight_finish(node):
    assert node("await cache.get('k'); const write = cache.set('k', 1); cache.close(); return write") is True
