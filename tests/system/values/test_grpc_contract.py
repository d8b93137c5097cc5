"""The gRPC contract, as a caller in another language meets it."""

import json
import subprocess
from functools import partial

import grpc
import pytest
from google.protobuf.duration_pb2 import Duration
from google.protobuf.timestamp_pb2 import Timestamp

from tests.support.command import SCRIPTS, output, run
from tests.support.waiting import background
from tests.support.work import never
from warmside.v1 import values_pb2 as pb
from warmside.v1.entry_pb2 import Item, Value
from warmside.v1.values_pb2_grpc import ValueServiceStub

TEXT = Value(text="v")


class Listener:
    """One place that serves the contract."""

    def __init__(self, node, socket=None):
        self.client, self.http, self.channel = node.client, node.http, partial(node.channel, socket)
        # grpcurl would send the socket's path as the authority, which HTTP/2 does not allow.
        self.grpcurl_target = ["-authority", "localhost", "-unix", node.address / socket] if socket else [node.address]


@pytest.fixture(params=["fast.sock", "sidecar.sock", "server"])
def node(request, site):
    return Listener(site.first) if request.param == "server" else Listener(site.a, request.param)


def grpcurl_command(node, method, request=None):
    data = [] if request is None else ["-d", json.dumps(request)]
    return [SCRIPTS / "grpcurl", "-plaintext", *data, *node.grpcurl_target, method]


def grpcurl(node, method, request=None):
    return output(run(*grpcurl_command(node, method, request)))


def test_grpcurl_sets_gets_and_deletes_with_plain_json(node, b, namespace):
    def call(method, **request):
        return json.loads(grpcurl(node, f"warmside.v1.ValueService/{method}", {"namespace": namespace, **request}))

    assert call("Set", key="k", value={"text": "안녕"}, ttl="90s")["stored"]
    entry = call("Get", key="k")["entry"]
    assert (entry["value"], entry["ttl"], b.get("k")) == ({"text": "안녕"}, "90s", "안녕")
    call("Set", key="j", value={"json": '{ "a": [1, 2.50] }'})
    assert b.get("j") == {"a": [1, 2.5]}
    assert call("Touch", key="k", ttl="5s") == {"touched": True}
    assert (call("Delete", key="k"), call("Get", key="k")) == ({"deleted": True}, {})


def test_grpcurl_can_compute_for_python(node, b, namespace, store):
    request = {"namespace": namespace, "keys": ["k"], "tags": ["t"]}
    command = grpcurl_command(node, "warmside.v1.ComputeService/Claim", request)
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as claim:
        try:
            response = json.loads("".join(iter(claim.stdout.readline, "}\n")) + "}")
            assert response["verdicts"] == [{"key": "k", "kind": "VERDICT_KIND_COMPUTE"}]
            waiter = background(b.get_or_compute, "k", never)
            result = {"namespace": namespace, "key": "k", "value": {"json_with_bytes": '[{"$bytes": "/w=="}]'}}
            for token, tags, stored in (
                (1, "t", False),
                (response["token"], "u", False),
                (response["token"], "t", True),
            ):
                reply = grpcurl(node, "warmside.v1.ValueService/Set", result | {"if_claimed": token, "tags": [tags]})
                assert json.loads(reply).get("stored", False) == stored
            assert waiter.result(30) == [b"\xff"]
            assert claim.wait(30) == 0
        finally:
            claim.kill()


def test_health_reflection_and_probes(node, a):
    services = grpcurl(node, "list").split()
    assert {"grpc.health.v1.Health", "warmside.v1.ValueService", "warmside.v1.FileService"} <= set(services)
    for service in ("", "warmside.v1.ValueService"):
        assert json.loads(grpcurl(node, "grpc.health.v1.Health/Check", {"service": service})) == {"status": "SERVING"}
    listed = json.loads(grpcurl(node, "grpc.health.v1.Health/List"))["statuses"]
    assert listed["warmside.v1.ValueService"] == {"status": "SERVING"}
    assert [node.http(path)[0] for path in ("/healthz", "/readyz")] == [200, 200]

    def misses():
        [line] = [line for line in node.http("/metrics")[1].splitlines() if line.startswith("warmside_misses_total")]
        return float(line.split()[1])

    before = misses()
    node.client(a.namespace).get("absent")
    assert misses() == before + 1


BAD_REQUESTS = [
    ("Get", pb.GetRequest(key=""), "1,024"),
    ("Get", pb.GetRequest(key="가" * 342), "1,024"),
    ("Get", pb.GetRequest(key="k", namespace="a{b}"), "namespace"),
    ("GetMany", pb.GetManyRequest(keys=map(str, range(1001))), "1,000"),
    ("Set", pb.SetRequest(key="k"), "value is missing"),
    ("Set", pb.SetRequest(key="k", value=Value(data=bytes((16 << 20) + 1))), "16 MiB"),
    ("Set", pb.SetRequest(key="k", value=TEXT, tags=map(str, range(33))), "32 tags"),
    ("Set", pb.SetRequest(key="k", value=TEXT, tags=[""]), "tag"),
    ("Set", pb.SetRequest(key="k", value=TEXT, ttl=Duration()), "1 ms"),
    ("Set", pb.SetRequest(key="k", value=TEXT, ttl=Duration(seconds=2**62)), "100 years"),
    ("Set", pb.SetRequest(key="k", value=TEXT, expire_time=Timestamp(seconds=2**62)), "at most"),
    ("Set", pb.SetRequest(key="k", value=Value(json="{")), "not valid JSON"),
    ("Set", pb.SetRequest(key="k", value=Value(json="NaN")), "nan"),
    ("Set", pb.SetRequest(key="k", value=Value(json='"\\ud800"')), "UTF-8"),
    ("Set", pb.SetRequest(key="k", value=Value(json='{"a":1,"a":2}')), "repeats"),
    ("Set", pb.SetRequest(key="k", value=Value(json="[" * 201 + "]" * 201)), "200 deep"),
    ("Set", pb.SetRequest(key="k", value=Value(json="[" * 100_000)), "200 deep"),
    ("Set", pb.SetRequest(key="k", value=Value(json_with_bytes='{"$bytes": "?"}')), "with bytes"),
    ("Set", pb.SetRequest(key="k", value=Value(json_with_bytes='{"$ref": 1}')), "another $"),
    ("Set", pb.SetRequest(key="k", value=TEXT, ttl_jitter=2), "ttl_jitter"),
    ("Set", pb.SetRequest(key="k", value=TEXT, computation={"cost": float("nan")}), "cost"),
    ("SetMany", pb.SetManyRequest(items=[Item(key="k", value=TEXT)] * 2), "twice"),
    ("SetMany", pb.SetManyRequest(items=[Item(key="k", value=TEXT), Item(key="j", value=Value(json=""))]), "JSON"),
    ("Invalidate", pb.InvalidateRequest(), "tag"),
    ("ListKeys", pb.ListKeysRequest(page_size=1001), "1,000"),
]


def test_bad_requests_name_their_fault_and_change_nothing(node, a, namespace):
    stub = ValueServiceStub(node.channel())
    a.set("k", "kept")
    for method, template, complaint in BAD_REQUESTS:
        request = type(template)(namespace=namespace)
        request.MergeFrom(template)
        with pytest.raises(grpc.RpcError) as failure:
            getattr(stub, method)(request, timeout=30)
        assert failure.value.code() == grpc.StatusCode.INVALID_ARGUMENT
        assert complaint in failure.value.details()
        assert ("warmside-outcome", "not-applied") in failure.value.trailing_metadata()
    assert a.get("k") == "kept"


def test_a_request_that_is_not_protobuf_is_refused(node):
    for method in ("ValueService/Get", "ValueService/Set", "CounterService/Increment", "LockService/AcquireLock"):
        with pytest.raises(grpc.RpcError, match="malformed") as failure:
            node.channel().unary_unary(f"/warmside.v1.{method}")(b"\xff\xff", timeout=30)
        assert failure.value.code() == grpc.StatusCode.INTERNAL


def test_both_sockets_offer_the_same_methods(site):
    fast, slow = (grpcurl(Listener(site.a, socket), "describe") for socket in ("fast.sock", "sidecar.sock"))
    assert (fast, fast.count("rpc ") > 50) == (slow, True)


def test_empty_batches_are_fine(node, namespace, store):
    stub = ValueServiceStub(node.channel())
    for method in ("GetMany", "SetMany", "DeleteMany", "TouchMany"):
        assert getattr(stub, method)(getattr(pb, f"{method}Request")(namespace=namespace), timeout=30).ByteSize() == 0


def test_a_watcher_that_stops_reading_slows_nobody_and_is_told_what_it_missed(site, namespace):
    cache = site.first.client(namespace)
    with grpc.insecure_channel(site.first.address, [("grpc.http2.bdp_probe", 0)]) as channel:
        events = ValueServiceStub(channel).Watch(pb.WatchRequest(namespace=namespace), timeout=100)
        assert next(events).kind == pb.EVENT_KIND_STARTED
        cache.invalidate(tags=[f"{number:0500}" for number in range(25_000)])
        cache.clear()
        kinds = [event.kind for event in iter(lambda: next(events), pb.WatchResponse(kind=pb.EVENT_KIND_CLEARED))]
    assert pb.EVENT_KIND_MISSED in kinds
    assert len(kinds) < 25_000
