"""The metrics that server and sidecar both have."""

import asyncio
from collections.abc import Callable, Iterable

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from warmside.hosting.tally import MISS, ReadTally
from warmside.results import TIER_NAMES


class _Metrics:
    def __init__(self, is_ready: Callable[[], bool], reads: Callable[[], ReadTally]) -> None:
        self._is_ready = is_ready
        self._reads = reads

    def collect(self) -> Iterable[Metric]:
        answered = self._reads().ever
        hits = CounterMetricFamily("warmside_hits", "Reads that found a value, by tier.", labels=["tier"])
        for tier, count in answered.items():
            if tier != MISS:
                hits.add_metric([TIER_NAMES[tier]], count)
        yield hits
        yield CounterMetricFamily("warmside_misses", "Reads that found nothing.", answered[MISS])
        yield GaugeMetricFamily("warmside_ready", "1 while this process holds a lease.", self._is_ready())
        yield GaugeMetricFamily("warmside_tasks", "The event loop's tasks.", len(asyncio.all_tasks()))


def new_registry(is_ready: Callable[[], bool], reads: Callable[[], ReadTally]) -> CollectorRegistry:
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    registry.register(_Metrics(is_ready, reads))
    return registry
