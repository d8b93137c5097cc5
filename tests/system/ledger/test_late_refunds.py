"""A refund after its window has ended does not lower the next window's count."""

from contextlib import suppress
from functools import partial

import grpc
import pytest

from tests.support.command import complaint, output, printed_json
from tests.support.waiting import background
from warmside import Conflict, InvalidArgument
from warmside.v1 import counters_pb2 as pb
from warmside.v1.counters_pb2_grpc import CounterServiceStub


@pytest.fixture(params=["ttl", "reset"])
def next_window(request, site, b, namespace):
    """Ends the window of `n`, and begins another with a count of 3."""

    def begin():
        if request.param == "reset":
            b.counters.reset("n")
        else:
            site.sql("UPDATE warmside.counters SET expires_at = now() WHERE namespace = $1", namespace)
        return b.counters.increment("n", 3, ttl=3600)

    return begin


def test_a_charge(a, next_window):
    with suppress(ZeroDivisionError), a.counters.charge("n", ttl=3600):
        next_window()
        raise ZeroDivisionError
    assert a.counters.get("n").count == 3


def test_an_amount_belongs_to_the_callers_last_increment(a, b, next_window):
    a.increment("n", 2, ttl=3600)
    next_window()
    assert [a.counters.refund("n", 2), b.counters.refund("n")] == [3, 2]
    assert [a.increment("n", 2), a.counters.refund("n", 2)] == [4, 2]


def test_another_threads_increment_does_not_choose_the_window(a, next_window):
    a.increment("n", ttl=3600)
    next_window()
    assert background(a.increment, "n").result(30) == a.counters.refund("n") == 4


def test_a_caller_who_did_not_increment_names_the_window(site, a, namespace, next_window):
    old = a.counters.increment("n", ttl=3600).window
    new = next_window().window
    with site.a.client(namespace) as other:
        with pytest.raises(Conflict, match=f"current window is {new}"):
            other.counters.refund("n")
        assert [other.counters.refund("n", window=each) for each in (old, new)] == [3, 2]
        assert other.counters.get("n").window == new
        for bad in ({"window": 0}, {"window": "1"}, {"window": new, "of": "r"}):
            with pytest.raises(InvalidArgument):
                other.counters.refund("n", **bad)


def test_a_window_that_refunds_have_emptied_does_not_hide_the_one_before(a, b, next_window):
    a.increment("n", ttl=3600)
    next_window()
    assert [b.counters.refund("n", 3), b.increment("n", 5), a.counters.refund("n")] == [0, 5, 5]


def test_an_amount_is_enough_if_no_other_window_can_be_meant(site, a, b, namespace):
    for _ in range(2):
        assert [a.increment("n", 2), b.counters.refund("n", 2)] == [2, 0]
    a.increment("n", ttl=3600)
    site.sql("UPDATE warmside.counters SET expires_at = now() WHERE namespace = $1", namespace)
    assert b.counters.refund("n") == 0
    site.sql("UPDATE warmside.counters SET kept_until = now() WHERE namespace = $1", namespace)
    assert [a.increment("n", 2), b.counters.refund("n")] == [2, 1]


@pytest.mark.parametrize("again", [1, 2])
def test_the_refund_of_a_retried_charge(a, next_window, again):
    def work(by, divisor):
        with a.counters.charge("n", by, ttl=3600):
            1 / divisor
        raise ZeroDivisionError

    with suppress(ZeroDivisionError):
        a.run_once("k", partial(work, 1, 1))
    next_window()
    with suppress(ZeroDivisionError):
        a.run_once("k", partial(work, again, 0))
    assert a.counters.get("n").count == 3


def test_the_command(command, next_window):
    old = printed_json(command("counter", "increment", "n", "--ttl=1h", "--json"))["window"]
    new = next_window().window
    assert f"current window is {new}" in complaint(command("counter", "refund", "n"), 4)
    assert [output(command("counter", "refund", "n", f"--window={each}")) for each in (old, new)] == ["3\n", "2\n"]


def test_a_plain_grpc_caller(site, namespace, next_window):
    with site.a.channel() as channel:
        stub, name = CounterServiceStub(channel), {"namespace": namespace, "key": "n"}
        old = stub.Increment(pb.IncrementRequest(**name, ttl={"seconds": 3600})).counter
        new = next_window()
        with pytest.raises(grpc.RpcError) as refusal:
            stub.Refund(pb.RefundRequest(**name))
        assert refusal.value.code() == grpc.StatusCode.ABORTED
        assert [stub.Refund(pb.RefundRequest(**name, window=each.window)).counter.count for each in (old, new)] == [
            3,
            2,
        ]
        for attempt in ("nonsense", "0" * 64 + ".x.1", f"{'0' * 64}.{'0' * 64}.{'9' * 30}"):
            with pytest.raises(grpc.RpcError) as refusal:
                stub.Increment(pb.IncrementRequest(**name, receipt={"attempt": attempt}))
            assert refusal.value.code() == grpc.StatusCode.INVALID_ARGUMENT
