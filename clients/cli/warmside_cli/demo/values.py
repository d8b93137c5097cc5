"""The demo's part about values."""

import secrets
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from warmside import Client, Error, Result
from warmside_cli.demo.steps import step, timed

_REPEATS = 10_000
CALLERS = 100
ANSWER_SECONDS = 1


def show_coherence(a: Client, b: Client) -> None:
    for host in (a, b):
        host.get("nothing")  # Connecting is not part of what is measured.
    for price in (100, 120):
        step(f"A sets price = {price}", "redis", timed(partial(a.set, "price", price))[1])
        _read(b, price)
        _read(b, price)
    seconds = statistics.median(timed(lambda: b.get("price"))[1] for _ in range(_REPEATS))
    step(f"B reads it {_REPEATS:,} times; the median", _source(b), seconds)
    step("A deletes it", "redis", timed(lambda: a.delete("price"))[1])
    _read(b, None)


def show_stampede(a: Client, b: Client) -> None:
    runs: list[str] = []

    def stand_in_for_a_model() -> str:
        runs.append(answer := secrets.token_hex())
        time.sleep(ANSWER_SECONDS)
        return answer

    def ask(caller: int) -> Result[str]:
        return (a, b)[caller % 2].get_or_compute_result("answer", stand_in_for_a_model, cost=0.04)

    with ThreadPoolExecutor(CALLERS) as callers:
        results, seconds = timed(lambda: list(callers.map(ask, range(CALLERS))))
    if {result.value for result in results} != {runs[0]} or len(runs) > 1:
        raise Error(f"the function ran {len(runs)} times, and not once")
    step(f"{len(runs)} computes, {sum(result.cached for result in results)} get its result", "computed", seconds)
    result, seconds = timed(partial(ask, 1))
    step("B asks again", result.source, seconds)
    stats = [host.stats() for host in (a, b)]
    print(
        f"  Saved: {sum(host.computations_saved for host in stats)} computations, "
        f"{sum(host.seconds_saved for host in stats):.0f} s and, at $0.04 each, "
        f"${sum(host.cost_saved for host in stats):.2f}."
    )


def _read(host: Client, expected: int | None) -> None:
    entry, seconds = timed(lambda: host.get_entry("price"))
    value = entry and entry.value
    if value != expected:
        raise Error(f"host B read {value}, but {expected} was written")
    step(f"B reads {value}" if entry else "B finds nothing", entry.source if entry else "miss", seconds)


def _source(host: Client) -> str:
    entry = host.get_entry("price")
    return entry.source if entry else "miss"
