"""Hits from Go and Node.js, each beside its usual Redis client. The programs take the samples, and this judges them."""

import json
import shutil
import statistics

import pytest
import redis

from tests.benchmarks.report import Score, table
from tests.benchmarks.workload import BYTES, hold
from tests.support.command import ROOT, output
from tests.support.command import run as execute

_NODE = ROOT / "clients/node"
_GO_HITS = {"get": "Warmside `Get`", "append": "Warmside `AppendBytes`, into one buffer"}
_GO_TIMES = _GO_HITS | {
    "go-redis": "go-redis on loopback",
    "stub fast.sock": "A plain stub, on `fast.sock`",
    "stub sidecar.sock": "The same, on `sidecar.sock`",
}
_NODE_TIMES = {"hit": "Warmside `get`", "redis": "ioredis on loopback"}
_NODE_RATES = {
    "hits": "Hits, one at a time, with their stamps",
    "redis": "ioredis, one at a time",
    "pipeline": "From Redis, 64 at a time, by `get`",
    "calls": "The same, by a plain stub with a call for each",
}


def run(fleet):
    if not (shutil.which("go") and shutil.which("npm")):
        pytest.skip("it needs Go and Node.js")
    output(execute("make", "node", cwd=ROOT))
    server = fleet.server(lease=3)
    sidecar, url = fleet.sidecar(server, memory="64MiB"), fleet.new_valkey().url
    fleet.stack.enter_context(redis.Redis.from_url(url)).mset(BYTES)
    for namespace in ("go", "node"):
        hold(sidecar.client(namespace), BYTES)
    go = json.loads(output(execute("go", "run", "./cmd/bench", sidecar.address, "go", url, cwd=ROOT / "tests/go")))
    places = (sidecar.address, "node", url, server.address)
    node = json.loads(output(execute("node", _NODE / "test/bench.js", *places)))
    for namespace, tier in (("go", "memory"), ("node", "memory"), ("node-cold", "redis")):
        stats = sidecar.client(namespace).stats()
        assert stats.tiers[tier].hits == stats.total_requests, f"not every read in {namespace} came from {tier}"
    yield from _of_go(go)
    yield from _of_node(node)


def _of_go(samples):
    times, rates = _medians(samples)
    yield _table_of_times("A hit in Go, 1 KiB", _GO_TIMES, samples)
    rows = [(title, f"{rates[f'{name} x1']:,.0f}", f"{rates[f'{name} x2']:,.0f}") for name, title in _GO_HITS.items()]
    yield table(("Hits a second in Go", "One goroutine", "Two"), rows)
    yield Score("Go hit: speed against go-redis", times["go-redis"] / times["get"], at_least=50)
    yield Score("Go hits from two goroutines, against one", rates["get x2"] / rates["get x1"], at_least=1.7)
    yield Score(
        "Go stub on `fast.sock`: time against go-redis", times["stub fast.sock"] / times["go-redis"], at_most=2.5
    )


def _of_node(samples):
    times, rates = _medians(samples)
    yield _table_of_times("A hit in Node.js, 1 KiB", _NODE_TIMES, samples)
    yield table(
        ("Reads in Node.js", "A second"), [(title, f"{rates[name]:,.0f}") for name, title in _NODE_RATES.items()]
    )
    yield Score("Node hit: speed against ioredis", times["redis"] / times["hit"], at_least=8)


def _medians(samples):
    return (
        {name: statistics.median(each) for name, each in samples[kind].items()} for kind in ("microseconds", "rates")
    )


def _table_of_times(title, titles, samples):
    percentiles = {name: statistics.quantiles(each, n=100) for name, each in samples["microseconds"].items()}
    rows = [(label, f"{percentiles[name][49]:,.2f}", f"{percentiles[name][98]:,.2f}") for name, label in titles.items()]
    return table((title, "p50 (µs)", "p99 (µs)"), rows)
