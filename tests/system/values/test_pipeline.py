"""Many calls at a time: the pipelined stream, replies made straight from memory, and concurrent writes."""

import asyncio
import queue
import threading

import grpc
import pytest

from tests.support.fleet import freeze, thaw
from tests.support.waiting import background, until
from warmside import AsyncClient, InvalidArgument, Item
from warmside.v1.entry_pb2 import TIER_MEMORY
from warmside.v1.pipeline_pb2 import PipelineCall, PipelineRequest
from warmside.v1.pipeline_pb2_grpc import PipelineServiceStub
from warmside.v1.values_pb2 import GetManyRequest, GetRequest
from warmside.v1.values_pb2_grpc import ValueServiceStub
from warmside.wire import values
from warmside.wire.limits import MIB
from warmside_common import records


@pytest.fixture(params=["a", "first"], ids=["sidecar", "server"])
def node(request, site):
    return getattr(site, request.param)


def answers_to(node, namespace, *calls):
    """`calls` are like ("get", {"key": "k"}), with the call's own fields as a third part."""
    made = [
        PipelineCall(id=number, **{kind: {"namespace": namespace} | fields} if kind else {}, **dict(*own))
        for number, (kind, fields, *own) in enumerate(calls)
    ]
    frames = (PipelineRequest(calls=made[at : at + 1000]) for at in range(0, len(made), 1000))
    stream = PipelineServiceStub(node.channel()).Pipeline(frames, timeout=60)
    answers = sorted((answer for frame in stream for answer in frame.answers), key=lambda answer: answer.id)
    assert [answer.id for answer in answers] == list(range(len(calls)))
    return answers


def setting(key, text, **fields):
    return "set", {"key": key, "value": {"text": text}, **fields}


def test_writes_reach_every_holder_before_they_are_answered(node, b, namespace, store):
    b.set_many({"set": "old", "deleted": "old"})
    written, deleted = answers_to(node, namespace, setting("set", "new"), ("delete", {"key": "deleted"}))
    assert deleted.delete.deleted
    assert (b.get("deleted"), b.get("set"), b.get_entry("set").version) == (None, "new", written.set.version)
    for _ in ("from the store", "from memory"):
        hit, miss = answers_to(node, namespace, ("get", {"key": "set"}), ("get", {"key": "deleted"}))
        assert (hit.get.entry.value.text, miss.HasField("get"), miss.get.HasField("entry")) == ("new", True, False)


def test_a_call_that_fails_leaves_the_others_alone(node, a, namespace):
    *refused, late, fine = answers_to(
        node,
        namespace,
        ("get", {"key": ""}),
        ("get", {"key": "k", "namespace": "no such"}),
        ("set", {"key": "no value"}),
        (None, {}),
        (*setting("late", "v"), {"timeout": {"nanos": 1}}),
        setting("fine", "v"),
    )
    assert {answer.failure.code for answer in refused} == {grpc.StatusCode.INVALID_ARGUMENT.value[0]}
    assert (late.failure.code, late.failure.maybe_applied) == (grpc.StatusCode.UNAVAILABLE.value[0], False)
    assert fine.set.stored
    assert a.get_many(["late", "fine"]) == {"fine": "v"}


def test_misses_share_a_read_and_keep_their_own_answers(site, node, namespace):
    def scripts_run():
        return site.redis.info("commandstats")["cmdstat_evalsha"]["calls"]

    stored = {f"k{number}": f"v{number}" for number in range(0, 600, 2)}
    large = {f"large {number}": str(number) * 15 * MIB for number in range(3)}  # More than one read returns.
    site.second.client(namespace).set_many(stored | large)
    keys, before = [*(f"k{number}" for number in range(600)), "k598", "k599", *large], scripts_run()
    answers = answers_to(node, namespace, *(("get", {"key": key}) for key in keys))
    assert scripts_run() - before < len(keys) / 4
    assert [answer.failure for answer in answers if not answer.HasField("get")] == []
    assert [answer.get.entry.value.text for answer in answers] == [(stored | large).get(key, "") for key in keys]
    stats = node.client(namespace).stats()
    assert (stats.hits, stats.misses) == (304, 301)


@pytest.mark.breaks_stores
def test_a_key_that_cannot_be_read_fails_alone(site, node, namespace):
    site.second.client(namespace).set_many({"newer": "v", "fine": "v"})
    [name] = site.redis.scan_iter(f"*{{{namespace}}}:*newer", count=10_000)
    content = b"\x02 of a later release"
    site.redis.hset(name, "record", records._checksum(namespace, content) + content)
    newer, fine = answers_to(node, namespace, ("get", {"key": "newer"}), ("get", {"key": "fine"}))
    assert ("newer Warmside" in newer.failure.message, fine.get.entry.value.text) == (True, "v")


def test_a_request_with_too_many_calls_is_refused(site):
    stream = PipelineServiceStub(site.a.channel()).Pipeline(iter([PipelineRequest(calls=[{}] * 1001)]), timeout=30)
    with pytest.raises(grpc.RpcError, match="at most 1,000 calls"):
        next(stream)


def test_concurrent_writes_share_packets_and_keep_their_own_outcomes(site, b, namespace):
    def reads_by_redis():
        return site.redis.info("stats")["total_reads_processed"]

    b.set("loads the script", 1)
    before = reads_by_redis()
    racers = [setting(f"k{number % 500}", str(number), if_absent=True) for number in range(1500)]
    answers = answers_to(site.a, namespace, *racers)
    assert reads_by_redis() - before < len(racers) / 2
    winners = [answer for answer in answers if answer.set.stored]
    assert len(winners) == 500
    stored = {key: (entry.value, entry.version) for key, entry in b.get_entries(f"k{n}" for n in range(500)).items()}
    assert stored == {f"k{answer.id % 500}": (str(answer.id), answer.set.version) for answer in winners}


@pytest.mark.parametrize("socket", ["fast.sock", "sidecar.sock"])
def test_a_caller_that_does_not_read_is_not_served_ahead(site, a, namespace, socket):
    a.set("large", bytes(MIB))
    requests = queue.SimpleQueue()
    requests.put(PipelineRequest(calls=[{"get": {"namespace": namespace, "key": "large"}}] * 300))
    fixed_window = [("grpc.http2.bdp_probe", 0)]  # Or gRPC would read on our behalf.
    channel = site.a.channel(socket, fixed_window)
    stream = PipelineServiceStub(channel).Pipeline(iter(requests.get, None), timeout=60)
    until(lambda: a.stats().total_requests)
    assert max(a.stats().total_requests for _ in range(20)) < 50
    requests.put(None)
    assert sum(len(frame.answers) for frame in stream) == 300


def test_a_reply_from_memory_is_the_stored_entry(site, a, namespace):
    sizes = {f"{size}": bytes(size) for size in (0, 1, 100, 127, 128, 16383, 16384, 2 * MIB + 1)}
    kinds = {"텍스트" * 100: "값", "empty": "", "json": {"a": [1]}, "json with bytes": [b"x"]}
    a.set_many(sizes | kinds)
    a.set_items(
        [Item("costly", "v", ttl=60, tags=["t", "u"], cost=2.5, compute_seconds=1.5), Item("tagged", "v", tags=["t"])]
    )
    keys, stub = [*sizes, *kinds, "costly", "tagged"], ValueServiceStub(site.a.channel())
    stored = {e.key: e for e in stub.GetMany(GetManyRequest(namespace=namespace, keys=keys, peek=True)).entries}
    for entry in stored.values():
        entry.source = TIER_MEMORY
    batch = stub.GetMany(GetManyRequest(namespace=namespace, keys=[*keys, "absent", "json"]))
    assert sorted(batch.entries, key=lambda entry: keys.index(entry.key)) == [stored[key] for key in keys]
    assert {key: stub.Get(GetRequest(namespace=namespace, key=key)).entry for key in keys} == stored
    assert {key: values.decode(entry.value) for key, entry in stored.items()} == sizes | kinds | {
        "costly": "v",
        "tagged": "v",
    }
    stats = a.stats()
    assert (stats.tiers["memory"].hits, stats.misses, stats.cost_saved) == (2 * len(keys), 1, 5.0)


def all_at_once(kind, node, namespace, writes, **options):
    """The outcome of each `set(key, value, ttl)`, from as many threads or tasks."""
    if kind == "threads":
        cache, start = node.client(namespace, **options), threading.Barrier(len(writes))
        cache.set("connects", 1)
        jobs = [background(lambda write: (start.wait(), cache.set(*write))[1], write) for write in writes]
        return [job.exception() or job.result() for job in jobs]

    async def gather():
        async with AsyncClient(node.address, namespace, **options) as cache:
            await cache.set("connects", 1)
            return await asyncio.gather(*(cache.set(*write) for write in writes), return_exceptions=True)

    return asyncio.run(gather())


@pytest.mark.parametrize("kind", ["threads", "tasks"])
def test_a_clients_concurrent_writes_keep_their_own_outcomes(node, b, namespace, kind):
    b.namespaces.update(namespace, max_ttl=1000)
    b.set_many({f"k{number}": "old" for number in range(60)})
    outcomes = all_at_once(kind, node, namespace, [(f"k{n}", n, 60 if n % 3 else 2000) for n in range(60)])
    for number, outcome in enumerate(outcomes):
        entry = b.get_entry(f"k{number}")
        if number % 3:
            assert (entry.value, entry.version) == (number, outcome)
        else:
            assert (entry.value, type(outcome)) == ("old", InvalidArgument)


async def test_a_write_that_waits_for_a_dead_host_holds_up_no_other(fleet):
    living, dead = fleet.sidecars(*[fleet.server(lease=10)] * 2)
    dead.client().set("held", "old")
    async with AsyncClient(living.address, timeout=30) as cache:
        await cache.set("connects", 1)
        freeze(dead.child)
        writes = [asyncio.create_task(cache.set(key, "new")) for key in (*"abcdefgh", "held", *"ijkl")]
        held = writes.pop(8)
        assert all(await asyncio.gather(*writes))
        assert not held.done()
        thaw(dead.child)
        await held
    assert dead.client().get("held") == "new"
