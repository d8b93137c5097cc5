"""The metrics that server and sidecar share, and helpers to define more. A label never holds an app's text."""

import asyncio
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric

from warmside.results import TIER_NAMES
from warmside.v1.entry_pb2 import TIER_POSTGRES, TIER_REDIS, Tier
from warmside_common.metrics.reads import MISS, ReadStats, Timings
from warmside_common.process.health import DOWN, Health


def counter(name: str, text: str, values: float | Mapping[str, float], label: str = "") -> Metric:
    return _family(CounterMetricFamily, name, text, values, label)


def gauge(name: str, text: str, values: float | Mapping[str, float], label: str = "") -> Metric:
    return _family(GaugeMetricFamily, name, text, values, label)


def histogram(name: str, text: str, values: Timings | Mapping[str, Timings], label: str = "") -> Metric:
    return _family(HistogramMetricFamily, name, text, values, label)


def _family(kind: Any, name: str, text: str, values: Any, label: str) -> Metric:
    family = kind(f"warmside_{name}", text, labels=[label] if label else [])
    for key, value in values.items() if label else [("", values)]:
        family.add_metric(
            [key] if label else [], *((value.buckets(), value.seconds) if isinstance(value, Timings) else (value,))
        )
    assert isinstance(family, Metric)
    return family


def common_metrics(health: Health, reads: ReadStats, local_tiers: Sequence[Tier.ValueType]) -> Iterator[Metric]:
    total, tiers = reads.total, (*local_tiers, TIER_REDIS, TIER_POSTGRES)
    passed, misses = total.answered.total(), {}
    for tier in local_tiers:
        misses[TIER_NAMES[tier]] = passed = passed - total.answered[tier]
    timings = {TIER_NAMES[tier]: reads.timings[tier] for tier in tiers} | {"none": reads.timings[MISS]}
    yield counter(
        "hits", "Reads that found a value.", {TIER_NAMES[tier]: total.answered[tier] for tier in tiers}, "tier"
    )
    yield counter("misses", "Reads that found nothing in any tier.", total.answered[MISS])
    yield counter("tier_misses", "Reads that missed a tier.", misses | {"store": total.answered[MISS]}, "tier")
    yield histogram(
        "read_seconds", "Reads, by the farthest tier that they needed. Memory's are a sample.", timings, "tier"
    )
    yield counter("computations", "Computations that ran.", total.computations)
    yield counter("computations_saved", "Hits on values that were computed.", total.computations_saved)
    yield counter("saved_seconds", "The computing time that hits saved.", total.seconds_saved)
    yield counter("saved_cost", "The cost that hits saved.", total.cost_saved)
    states = {each.name: float(each.state != DOWN) for each in health.dependencies()}
    yield gauge("dependency_up", "0 while it is down.", states, "dependency")
    yield gauge("ready", "1 while this process holds a lease.", health.has_lease())
    yield gauge("tasks", "The event loop's tasks.", len(asyncio.all_tasks()))


def room_metrics(used: Mapping[str, int], maximum: Mapping[str, int], evicted: Mapping[str, int]) -> Iterator[Metric]:
    """The size metrics. Each mapping is by tier."""
    yield gauge("tier_used_bytes", "Room in use.", used, "tier")
    yield gauge("tier_max_bytes", "The budget, or 0 for none.", maximum, "tier")
    yield counter("evictions", "Items evicted to make room.", evicted, "tier")


def lease_lapses(by_holder: Mapping[str, int]) -> Metric:
    return counter("lease_lapses", "Leases that expired, by holder.", by_holder, "of")


class _Collector:
    def __init__(self, collect: Callable[[], Iterable[Metric]]) -> None:
        self.collect = collect


def registry_of(collect: Callable[[], Iterable[Metric]]) -> CollectorRegistry:
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    registry.register(_Collector(collect))
    return registry
