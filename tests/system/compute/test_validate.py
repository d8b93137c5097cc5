"""`validate=` decides whether a stored result is still usable."""

import os
from pathlib import Path

from tests.support.waiting import background, together, until
from tests.support.work import Work, wait_for_expiry, waiters
from warmside import AsyncClient, keys


def test_a_hit_whose_file_is_gone_is_computed_again_once_for_the_fleet(a, b, store, tmp_path):
    runs, work = [], Work(None).finish()

    def draw(prompt, style=None) -> Path:
        work()
        runs.append(prompt)
        (path := tmp_path / str(len(runs))).touch()
        return path

    options = {"key": keys.for_prompt, "validate": os.stat, "ignore": ["work", "runs"]}
    here, there = (cache.memoize(**options)(draw) for cache in (a, b))
    assert here("a cat") == there("A Cat ") == tmp_path / "1" == Path(a.get(keys.for_prompt("a cat")))
    (tmp_path / "1").unlink()
    work = Work(None)
    with waiters() as waiting:
        calls = [background(function, "a cat") for function in (here, there) * 5]
        until(lambda: len(waiting) >= 9)
    work.finish()
    assert ([call.result(30) for call in calls], len(runs)) == ([tmp_path / "2"] * 10, 2)


async def test_validate_may_be_async_and_judges_stale_values_and_batches_too(site, a, namespace):
    async def is_good(value):
        return value != "bad"

    a.get_or_compute("stale", lambda: "bad", ttl=0.01, stale_while_revalidate=60)
    wait_for_expiry(a, "stale")
    a.set_many({"good": "kept", "bad": "bad"})
    async with AsyncClient(site.a.address, namespace) as cache:
        found = await cache.get_or_compute_many(
            ["stale", "good", "bad"],
            lambda missing: ["new"] * len(missing),
            validate=is_good,
            stale_while_revalidate=60,
        )
    assert found == a.get_many(found) == {"stale": "new", "good": "kept", "bad": "new"}


def test_a_test_that_nothing_passes_still_ends(a, b):
    calls = [lambda cache=cache: cache.get_or_compute("k", lambda: 1, validate=lambda _: False) for cache in (a, b)]
    assert together(calls * 4) == [1] * 8
