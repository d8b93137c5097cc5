"""What the client repeats, against a scripted channel."""

from collections import deque

import pytest

from warmside import Client, OutcomeUnknown, Unavailable, _blocking_io
from warmside.v1 import values_pb2 as pb
from warmside.wire.status import NOT_APPLIED, Code, RpcError

OVERLOADED = RpcError(Code.RESOURCE_EXHAUSTED, "scripted", [NOT_APPLIED, ("warmside-error", "overloaded")])


class Script:
    """Stands in for the channel, and gives each call the next outcome."""

    def __init__(self, monkeypatch):
        self.outcomes = deque()
        self.pauses = []
        monkeypatch.setattr(_blocking_io, "Channel", lambda endpoint: self)
        monkeypatch.setattr(_blocking_io, "sleep", self.pauses.append)
        self.cache = Client("127.0.0.1:1")

    def connect(self, deadline, **options):
        pass

    def unary(self, method, request, deadline, **options):
        if isinstance(outcome := self.outcomes.popleft(), RpcError):
            raise outcome
        return outcome


@pytest.fixture
def script(monkeypatch):
    yield (script := Script(monkeypatch))
    assert not script.outcomes


def test_a_read_is_repeated_after_200_400_and_800_ms_with_jitter(script):
    script.outcomes += [RpcError(Code.UNAVAILABLE, "scripted")] * 4
    with pytest.raises(Unavailable) as raised:
        script.cache.get("k")
    assert raised.type is Unavailable
    assert script.pauses == pytest.approx([0.2, 0.4, 0.8], rel=0.2)
    assert script.pauses != [0.2, 0.4, 0.8]


@pytest.mark.parametrize(
    "failure", [RpcError(Code.UNAVAILABLE, "refused", [NOT_APPLIED]), RpcError(Code.UNAVAILABLE, "unsent", sent=False)]
)
def test_a_write_is_repeated_if_it_was_not_applied(script, failure):
    script.outcomes += failure, pb.SetResponse(stored=True, version=9)
    assert script.cache.set("k", 1) == 9


def test_a_batch_that_fails_half_way_does_not_claim_to_be_unapplied(script):
    script.outcomes += pb.DeleteManyResponse(), RpcError(Code.RESOURCE_EXHAUSTED, "scripted", [NOT_APPLIED])
    with pytest.raises(OutcomeUnknown):
        script.cache.delete_many(list(map(str, range(1001))))


@pytest.mark.parametrize("code", [Code.UNAVAILABLE, Code.DEADLINE_EXCEEDED, Code.UNKNOWN])
def test_a_write_with_an_unknown_outcome_is_not_repeated(script, code):
    script.outcomes.append(RpcError(code, "scripted"))
    with pytest.raises(OutcomeUnknown):
        script.cache.delete("k")
    assert script.pauses == []


@pytest.mark.parametrize("call", ["increment", "acquire_slot"])
def test_a_refusal_does_not_hide_that_an_earlier_attempt_may_have_counted(script, call):
    script.outcomes += RpcError(Code.UNAVAILABLE, "scripted"), OVERLOADED
    with pytest.raises(OutcomeUnknown):
        getattr(script.cache, call)("k")
