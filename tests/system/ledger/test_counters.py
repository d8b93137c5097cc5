"""Counters, with their limits and refunds."""

from functools import partial

import pytest

from tests.support.command import complaint, output, printed_json
from tests.support.waiting import together, until
from warmside import InvalidArgument, LimitReached, RequestMismatch


def attempt(call, *arguments, **options):
    try:
        return call(*arguments, **options)
    except LimitReached as error:
        return error


def test_racing_increments_stop_at_the_limit(a, b):
    outcomes = together([partial(attempt, cache.increment, "n", 2, limit=41, ttl=3600) for cache in (a, b) * 20])
    assert sorted(count for count in outcomes if isinstance(count, int)) == list(range(2, 41, 2))
    assert [3500 < each.retry_after <= 3600 for each in outcomes if isinstance(each, LimitReached)] == [True] * 20
    assert a.increment("n", limit=41) == 41
    assert attempt(a.increment, "never used", limit=0).retry_after is None
    assert b.counters.get("never used").count == 0


def test_the_ttl_starts_with_the_first_increment(a, b):
    first = a.counters.increment("n", ttl=1)
    assert b.counters.increment("n", ttl=3600).resets_at == first.resets_at == b.counters.get("n").resets_at
    until(lambda: b.counters.get("n").count == 0)
    assert (a.increment("n"), a.counters.get("n").resets_in) == (1, None)


def test_refunds_and_resets(a, b):
    window = a.counters.increment("n", 5, ttl=3600).resets_at
    assert [b.counters.refund("n"), b.counters.refund("n", 3), b.counters.refund("n", 9)] == [4, 1, 0]
    assert a.counters.increment("n", 2, ttl=3600, request_id="yesterday's").resets_at > window
    b.counters.reset("n")
    assert (a.increment("n", 3), a.increment("n", 4, request_id="today's")) == (3, 7)
    assert [b.counters.refund("n", of=id) for id in ("yesterday's", "unknown", "today's", "today's")] == [7, 7, 3, 3]
    assert a.increment("n", 4, request_id="today's") == 7
    for bad in (0, -1, 1.5, True, 2**53):
        with pytest.raises(InvalidArgument):
            a.increment("n", bad)


def test_a_repeat_counts_once(a, b):
    assert together([partial(cache.increment, "n", limit=1, request_id="r") for cache in (a, b) * 5]) == [1] * 10
    with pytest.raises(RequestMismatch):
        a.increment("n", 2, request_id="r")
    assert (a.increment("n", 5), a.increment("other", request_id="r")) == (6, 1)
    assert [a.counters.refund("n", 2, request_id="back") for _ in range(2)] == [4, 4]


def test_a_failure_uses_up_neither_cap_nor_cooldown(a):
    def reward(outcome):
        with a.counters.charge("cooldown", limit=1, ttl=3600), a.counters.charge("cap", 10, limit=10, ttl=86400):
            return 1 / outcome

    with pytest.raises(ZeroDivisionError):
        reward(0)
    assert reward(1) == 1
    assert 3500 < attempt(reward, 1).retry_after <= 3600
    a.counters.reset("cooldown")
    assert 86000 < attempt(reward, 1).retry_after <= 86400
    assert [a.counters.get(name).count for name in ("cooldown", "cap")] == [0, 10]


def test_a_failed_repeat_takes_back_nothing_that_an_earlier_success_was_charged(a):
    with a.counters.charge("n", limit=1, request_id="r"):
        pass
    with pytest.raises(ZeroDivisionError), a.counters.charge("n", limit=1, request_id="r"):
        raise ZeroDivisionError
    assert a.counters.get("n").count == 1


def test_the_counter_commands(command):
    increment = "counter", "increment", "n", "--by=3", "--limit=5", "--ttl=1h"
    assert output(command(*increment)) == "3\n"
    assert "resets in" in complaint(command(*increment), 4)
    assert output(command("counter", "refund", "n")) == "2\n"
    output(command("counter", "reset", "n"))
    assert printed_json(command("counter", "get", "n", "--json"))["count"] == 0
