"""Real traces from end to end, beside plain redis-py, and the hit ratio at which the two take as long."""

import itertools
import statistics
import time
from functools import cache, partial

import redis

from tests.benchmarks.report import Score, table
from tests.benchmarks.traces import traces
from tests.benchmarks.workload import bytes_of
from tests.support.fleet import Fleet

_ENTRIES = 2000
_WARM_UP, _TIMED, _TURN = 20_000, 2000, 100
_value_of = cache(bytes_of)


def run(fleet):
    rows, scores = [], []
    for delay in (0, 0.001):
        with Fleet(fleet.postgres) as own:
            url = own.valkey.url
            if delay:
                proxy = own.proxy(own.valkey.port, recording=False)
                proxy.delay, url = delay / 2, url.replace(f":{own.valkey.port}", f":{proxy.port}")
            server, plain = own.server(redis=url, lease=3), own.stack.enter_context(redis.Redis.from_url(url))
            for number, (name, keys) in enumerate(traces().items()):
                ours = own.sidecar(server, memory_entries=_ENTRIES).client(f"trace-{number}")
                *figures, even = _replay([f"{number}:{key}" for key in keys], ours, plain)
                rows.append((name, f"{1000 * delay:.0f} ms", *figures, f"{even:.0f}%"))
                place = "1 ms away" if delay else "on loopback"
                scores.append(
                    Score(f"Break-even hit ratio on {name}, Redis {place}", even, "%", at_most=40 if delay else 85)
                )
    times = (f"{who}: mean / p50 / p99 (µs)" for who in ("Warmside", "redis-py"))
    yield table(("Trace", "Delay", "Memory hits", *times, "Breaks even at"), rows)
    yield from scores


def _replay(keys, ours, plain):
    first = max(0, min(_WARM_UP, len(keys) - _TIMED))
    for at in range(0, first, _TURN):  # In batches, to save time.
        batch = keys[at : min(first, at + _TURN)]
        if missing := {key: _value_of(key) for key in set(batch) - ours.get_many(batch).keys()}:
            ours.set_many(missing)
            plain.mset(missing)
    our_requests, their_requests = [], []
    for at in range(first, first + _TIMED, _TURN):
        our_requests += map(partial(_timed, _through_warmside, ours), keys[at : at + _TURN])
        their_requests += map(partial(_timed, _through_redis, plain), keys[at : at + _TURN])
    (is_hit, our_times), (_, their_times) = zip(*our_requests, strict=True), zip(*their_requests, strict=True)
    lead = [theirs - own for own, theirs in zip(our_times, their_times, strict=True)]
    gain = statistics.mean(itertools.compress(lead, is_hit))
    loss = -statistics.mean(itertools.compress(lead, (not hit for hit in is_hit)))
    return f"{statistics.mean(is_hit):.0%}", _spread(our_times), _spread(their_times), 100 * loss / (loss + gain)


def _timed(request, client, key):
    value, began = _value_of(key), time.perf_counter()
    is_memory_hit = request(client, key, value)
    return is_memory_hit, 1e6 * (time.perf_counter() - began)


def _through_warmside(client, key, value):
    if (entry := client.get_entry(key)) is None:
        client.set(key, value, ttl=600)
        return False
    assert entry.value == value
    return entry.source == "memory"


def _through_redis(client, key, value):
    if (found := client.get(key)) is None:
        client.set(key, value, ex=600)
    assert found in (None, value)


def _spread(times):
    percentiles = statistics.quantiles(times, n=100)
    return " / ".join(f"{figure:,.0f}" for figure in (statistics.mean(times), percentiles[49], percentiles[98]))
