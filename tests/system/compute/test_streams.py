"""Memoized generators."""

import asyncio
import inspect
import itertools
from collections.abc import Iterator
from datetime import date

import pytest

from tests.support.waiting import background, until
from tests.support.work import wait_for_expiry, waiters
from warmside import CoolingDown, NotStoredWarning
from warmside._sync import recording


def test_the_first_caller_gets_chunks_as_they_come_and_a_hit_replays_them(a, b):
    made = []

    def days(count) -> Iterator[dict[str, date]]:
        chunk = {}
        for number in range(1, count + 1):
            made.append(number)
            chunk["day"] = date(2030, 1, number)
            yield chunk

    here, there = a.memoize(days), b.memoize(days)
    stream = here(2)
    assert (inspect.isgeneratorfunction(here), inspect.isgenerator(stream), made) == (True, True, [])
    assert (next(stream).pop("day").day, made, a.get(here.key(2))) == (1, [1], None)
    with waiters() as waiting:
        waiter = background(list, there(2))
        until(lambda: waiting)
    assert len(list(stream)) == 1
    expected = [{"day": date(2030, 1, number)} for number in (1, 2)]
    assert (waiter.result(30), list(here(2)), made) == (expected, expected, [1, 2])
    hit = there.result(2)
    assert (hit.cached, list(hit.value), list(here(0)), there.result(0).cached) == (True, expected, [], True)
    assert (len(list(here.refresh(2))), made, here.invalidate(2)) == (2, [1, 2, 1, 2], True)


@pytest.mark.parametrize("how", ["closes", "drops", "pauses"])
def test_a_waiter_takes_over_from_a_caller_that_stops_reading(a, b, store, how, monkeypatch):
    monkeypatch.setattr(recording, "MAX_PAUSE_SECONDS", 0 if how == "pauses" else 100)
    monkeypatch.setattr(recording, "_CHECK_SECONDS", 0.05)
    ended = []

    def letters():
        try:
            yield from "abc"
        finally:
            ended.append(1)

    streams = [a.memoize(letters)()]
    assert next(streams[0]) == "a"
    with waiters() as waiting:
        waiter = background(list, b.memoize(letters)())
        until(lambda: waiting or waiter.done())
    {"closes": lambda: streams[0].close(), "drops": streams.clear, "pauses": lambda: None}[how]()
    assert (waiter.result(30), a.memoize(letters).result().cached) == (list("abc"), True)
    assert len(ended) == (1 if how == "pauses" else 2)
    if how == "pauses":
        assert list(streams[0]) == list("bc")


def test_a_slow_reader_with_no_waiter_still_stores(a, store, monkeypatch):
    offers, offer = [], recording.Claim.offer
    monkeypatch.setattr(recording, "MAX_PAUSE_SECONDS", 0)
    monkeypatch.setattr(recording, "_CHECK_SECONDS", 0.01)
    monkeypatch.setattr(recording.Claim, "offer", lambda *given: offers.append(held := offer(*given)) or held)

    @a.memoize
    def letters():
        yield from "ab"

    stream = letters()
    next(stream)
    until(lambda: len(offers) > 2)
    assert (list(stream), letters.result().cached) == (["b"], True)


def test_only_a_stream_that_ends_normally_is_stored(a):
    @a.memoize(cooldown=60)
    def failing():
        yield 1
        raise OSError

    @a.memoize(store_if=lambda chunks: "error" not in chunks)
    def refused():
        yield "error"

    @a.memoize(tags=["t"])
    def invalidated():
        yield 1
        a.invalidate("t")

    @a.memoize
    def returning():
        yield 1
        return "value"

    @a.memoize
    def endless():
        yield from itertools.repeat(bytes(1 << 20))

    def reader():
        yield (yield from returning())

    for error in (OSError, CoolingDown):
        with pytest.raises(error):
            list(failing())
    assert (list(refused()), list(invalidated())) == (["error"], [1])
    with pytest.warns(NotStoredWarning, match="return value"):
        assert list(reader()) == [1, "value"]
    with pytest.warns(NotStoredWarning, match="16 MiB"):
        assert sum(1 for _ in itertools.islice(endless(), 60)) == 60
    assert list(a.iter_keys()) == []


def test_old_chunks_serve_while_a_stream_is_refreshed_or_fails(a):
    runs = []

    def versions():
        runs.append(1)
        if len(runs) == 4:
            raise OSError
        yield len(runs)

    for option, expected in (("stale_while_revalidate", [1, 1, 2]), ("stale_if_error", [3, 3, 5])):
        stream, seen = a.memoize(ttl=0.05, name=option, ignore="runs", **{option: 60})(versions), []
        for _ in range(3):
            seen += stream()
            a.close()
            wait_for_expiry(a, stream.key())
        assert seen == expected
        del runs[2:]


async def test_an_async_generator(a):
    begun, may_go_on = [], asyncio.Event()

    class Speaker:
        @a.memoize(codec=complex, ignore="may_go_on")
        async def words(self, text):
            begun.append(text)
            yield 1j
            await may_go_on.wait()
            yield 2j

    async def read():
        return [word async for word in Speaker().words("t")]

    assert inspect.isasyncgenfunction(Speaker().words)
    cancelled = asyncio.create_task(read())
    await asyncio.to_thread(until, lambda: begun)
    others = asyncio.gather(*(read() for _ in range(5)))
    cancelled.cancel()
    await asyncio.to_thread(until, lambda: len(begun) == 2)
    may_go_on.set()
    assert (await others, len(begun), (await Speaker().words.result("t")).cached) == ([[1j, 2j]] * 5, 2, True)
