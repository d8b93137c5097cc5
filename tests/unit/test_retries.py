"""What the client repeats, against a scripted channel."""

import grpc
import grpc_testing
import pytest

from tests.support.waiting import background
from warmside import Client, OutcomeUnknown, Unavailable, _blocking_io
from warmside.v1 import counters_pb2, slots_pb2
from warmside.v1 import values_pb2 as pb
from warmside.wire.status import NOT_APPLIED

SERVICES = [
    service for proto in (pb, counters_pb2, slots_pb2) for service in proto.DESCRIPTOR.services_by_name.values()
]
METHODS = {method.name: method for service in SERVICES for method in service.methods}


class Script:
    def __init__(self, monkeypatch):
        self._channel = grpc_testing.channel(SERVICES, grpc_testing.strict_real_time())
        self.pauses = []
        for shape in ("unary_unary", "unary_stream"):
            monkeypatch.setattr(self._channel, shape, self._tolerant(getattr(self._channel, shape)))
        monkeypatch.setattr(_blocking_io, "open_channel", lambda target, credentials: self._channel)
        monkeypatch.setattr(_blocking_io, "sleep", self.pauses.append)
        self.cache = Client("127.0.0.1:1")

    @staticmethod
    def _tolerant(factory):
        """grpcio-testing knows neither `_registered_method` nor `wait_for_ready`."""
        return lambda name, *_, **__: lambda request, timeout, wait_for_ready: factory(name)(request, timeout=timeout)

    def answer(self, method, response=None, code=grpc.StatusCode.OK, trailers=()):
        _, _, call = self._channel.take_unary_unary(METHODS[method])
        call.terminate(response, trailers, code, "scripted")


@pytest.fixture
def script(monkeypatch):
    return Script(monkeypatch)


def test_a_read_is_repeated_after_200_400_and_800_ms_with_jitter(script):
    read = background(script.cache.get, "k")
    for _ in range(4):
        script.answer("Get", code=grpc.StatusCode.UNAVAILABLE)
    assert type(read.exception(10)) is Unavailable
    assert script.pauses == pytest.approx([0.2, 0.4, 0.8], rel=0.2)
    assert script.pauses != [0.2, 0.4, 0.8]


def test_a_write_is_repeated_if_it_was_not_applied(script):
    write = background(script.cache.set, "k", 1)
    script.answer("GetMany", pb.GetManyResponse())
    script.answer("Set", code=grpc.StatusCode.UNAVAILABLE, trailers=[NOT_APPLIED])
    script.answer("GetMany", pb.GetManyResponse())
    script.answer("Set", pb.SetResponse(stored=True, version=9))
    assert write.result(10) == 9


def test_a_batch_that_fails_half_way_does_not_claim_to_be_unapplied(script):
    write = background(script.cache.delete_many, list(map(str, range(1001))))
    script.answer("GetMany", pb.GetManyResponse())
    script.answer("DeleteMany", pb.DeleteManyResponse())
    script.answer("DeleteMany", code=grpc.StatusCode.RESOURCE_EXHAUSTED, trailers=[NOT_APPLIED])
    assert type(write.exception(10)) is OutcomeUnknown


@pytest.mark.parametrize(
    "code", [grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.DEADLINE_EXCEEDED, grpc.StatusCode.UNKNOWN]
)
def test_a_write_with_an_unknown_outcome_is_not_repeated(script, code):
    write = background(script.cache.delete, "k")
    script.answer("GetMany", pb.GetManyResponse())
    script.answer("DeleteMany", code=code)
    assert type(write.exception(10)) is OutcomeUnknown
    assert script.pauses == []


@pytest.mark.parametrize(("call", "method"), [("increment", "Increment"), ("acquire_slot", "AcquireSlot")])
def test_a_refusal_does_not_hide_that_an_earlier_attempt_may_have_counted(script, call, method):
    write = background(getattr(script.cache, call), "k")
    script.answer("GetMany", pb.GetManyResponse())
    script.answer(method, code=grpc.StatusCode.UNAVAILABLE)
    overloaded = [NOT_APPLIED, ("warmside-error", "overloaded")]
    script.answer("GetMany", code=grpc.StatusCode.RESOURCE_EXHAUSTED, trailers=overloaded)
    assert type(write.exception(10)) is OutcomeUnknown
