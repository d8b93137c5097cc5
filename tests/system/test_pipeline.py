"""Many calls at a time: the pipelined stream, replies made straight from memory, and writes that share a script."""

import asyncio
import queue
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import grpc
import pytest

from tests.support.command import output, run
from tests.support.fleet import freeze, thaw
from tests.support.waiting import background, until
from warmside import AsyncClient, InvalidArgument, Item, OutcomeUnknown
from warmside.v1.entry_pb2 import TIER_MEMORY
from warmside.v1.pipeline_pb2 import PipelineCall, PipelineRequest, PipelineResponse
from warmside.v1.pipeline_pb2_grpc import (
    PipelineServiceServicer,
    PipelineServiceStub,
    add_PipelineServiceServicer_to_server,
)
from warmside.v1.values_pb2 import GetManyRequest, GetManyResponse, GetRequest, SetResponse
from warmside.v1.values_pb2_grpc import ValueServiceServicer, ValueServiceStub, add_ValueServiceServicer_to_server
from warmside.wire import values
from warmside.wire.address import socket_target
from warmside.wire.limits import MIB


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


def test_a_request_with_too_many_calls_is_refused(site):
    stream = PipelineServiceStub(site.a.channel()).Pipeline(iter([PipelineRequest(calls=[{}] * 1001)]), timeout=30)
    with pytest.raises(grpc.RpcError, match="at most 1,000 calls"):
        next(stream)


def test_concurrent_writes_share_scripts_and_keep_their_own_outcomes(site, b, namespace):
    def scripts_run():
        return site.redis.info("commandstats")["cmdstat_evalsha"]["calls"]

    b.set("loads the script", 1)
    before = scripts_run()
    racers = [setting(f"k{number % 500}", str(number), if_absent=True) for number in range(1500)]
    answers = answers_to(site.a, namespace, *racers)
    assert scripts_run() - before < len(racers) / 2
    winners = [answer for answer in answers if answer.set.stored]
    assert len(winners) == 500
    stored = {key: (entry.value, entry.version) for key, entry in b.get_entries(f"k{n}" for n in range(500)).items()}
    assert stored == {f"k{answer.id % 500}": (str(answer.id), answer.set.version) for answer in winners}


def test_a_caller_that_does_not_read_is_not_served_ahead(site, a, namespace):
    a.set("large", bytes(MIB))
    requests = queue.SimpleQueue()
    requests.put(PipelineRequest(calls=[{"get": {"namespace": namespace, "key": "large"}}] * 300))
    fixed_window = [("grpc.http2.bdp_probe", 0)]  # Or gRPC would read on our behalf.
    channel = site.stack.enter_context(grpc.insecure_channel(socket_target(site.a.address), fixed_window))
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


@pytest.fixture
def stand_in():
    """A server of a release without the pipeline."""
    seen = []

    class Values(ValueServiceServicer):
        def GetMany(self, request, context):
            return GetManyResponse()

        def Set(self, request, context):
            seen.append(request.key)
            return SetResponse(stored=True, version=7)

    with ThreadPoolExecutor(8) as threads:
        server = grpc.server(threads)
        add_ValueServiceServicer_to_server(Values(), server)
        yield SimpleNamespace(server=server, seen=seen, address=f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}")
        server.stop(None).wait()


def test_concurrent_writes_reach_a_release_without_the_pipeline(stand_in):
    stand_in.server.start()
    script = f"""
import asyncio, warmside
async def main():
    for attempt in range(5):
        async with warmside.AsyncClient("{stand_in.address}") as cache:
            await cache.set(f"{{attempt}}", 1)
            writes = (cache.set(f"{{attempt}}:{{n}}", bytes(30_000)) for n in range(30))
            assert await asyncio.gather(*writes) == [7] * 30
asyncio.run(main())
"""
    output(run(sys.executable, "-c", script))  # Only between processes does the refusal race with the request.
    assert len(stand_in.seen) == len(set(stand_in.seen)) == 5 * 31


def test_a_shared_call_that_breaks_repeats_no_write(stand_in):
    class Breaking(PipelineServiceServicer):
        def Pipeline(self, frames, context):
            first, *_ = calls = next(frames).calls
            stand_in.seen += [call.set.key for call in calls]
            yield PipelineResponse(answers=[{"id": first.id, "set": {"version": 8}}])
            context.abort(grpc.StatusCode.UNAVAILABLE, "gone")

    add_PipelineServiceServicer_to_server(Breaking(), stand_in.server)
    stand_in.server.start()
    outcomes = all_at_once("tasks", stand_in, "n", [(f"k{number}", 1) for number in range(30)])
    assert {type(outcome) if isinstance(outcome, Exception) else outcome for outcome in outcomes} == {
        7,
        8,
        OutcomeUnknown,
    }
    assert len(stand_in.seen) == len(set(stand_in.seen)) == 31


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
