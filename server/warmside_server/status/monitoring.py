"""One server's health and metrics."""

import asyncio
from collections.abc import Iterator
from dataclasses import dataclass

from prometheus_client.core import Metric

from warmside.v1 import files_pb2
from warmside.v1.slots_pb2 import SlotCounts
from warmside.v1.status_pb2 import Dependency
from warmside.wire.limits import MIB
from warmside_common.metrics.families import common_metrics, counter, gauge, histogram, lease_lapses, room_metrics
from warmside_common.metrics.reads import ReadStats
from warmside_common.process.health import DEGRADED, DOWN, UP
from warmside_server.coherence.broadcaster import Broadcaster
from warmside_server.coherence.membership import Membership
from warmside_server.coherence.subscribers import Subscribers
from warmside_server.link.service import LinkService
from warmside_server.media_app import Media
from warmside_server.stores.base import Misconfigured
from warmside_server.stores.redis.access import check_access
from warmside_server.stores.redis.node import WritesRefused
from warmside_server.stores.redis.primary import Redis, RedisUsage

_WAITING = "the server is waiting for it"
_ORIGIN_STATES = {
    files_pb2.ORIGIN_STATE_HEALTHY: UP,
    files_pb2.ORIGIN_STATE_DEGRADED: DEGRADED,
    files_pb2.ORIGIN_STATE_UNAVAILABLE: DOWN,
}


@dataclass(eq=False, repr=False)
class Monitoring:
    _membership: Membership
    _subscribers: Subscribers
    _broadcaster: Broadcaster
    _redis: Redis
    _media: Media
    _reads: ReadStats
    _links: LinkService

    def __post_init__(self) -> None:
        self.has_lease = self._membership.is_serving
        self._is_draining = False
        self._redis_usage: RedisUsage | None = None
        self._redis_refusal = ""
        self._slots: SlotCounts | None = None

    def begin_draining(self) -> None:
        self._is_draining = True

    def is_ready(self) -> bool:
        return self.has_lease() and not self._is_draining

    async def refresh(self) -> None:
        """Fetch the figures that need a call, so that a scrape never waits for a store."""
        calls = self._redis.usage(), self._media.slots.counts(), check_access(self._redis)
        usage, slots, refusal = await asyncio.gather(*calls, return_exceptions=True)
        self._redis_refusal = str(refusal) if isinstance(refusal, (Misconfigured, WritesRefused)) else ""
        self._redis_usage = usage if isinstance(usage, RedisUsage) else None
        self._slots = slots if isinstance(slots, SlotCounts) else None

    def dependencies(self) -> list[Dependency]:
        usage, origin = self._redis_usage, self._media.origin
        figures = {
            "redis": f"{usage.used_bytes / MIB:,.1f} MiB used, {usage.evictions:,} evicted" if usage else "",
            "postgres": f"lease renewed in {1000 * self._membership.renewal_seconds:.1f} ms",
        }
        errors = self._membership.store_errors()
        errors["redis"] = errors["redis"] or self._redis_refusal
        if not self._membership.address:  # The server has not started to watch the stores.
            errors = {"redis": _WAITING * (not usage), "postgres": _WAITING * (not self._slots)}
        found = [
            Dependency(name=name, state=DOWN if error else UP, detail=error or figures[name])
            for name, error in errors.items()
        ]
        if state := _ORIGIN_STATES.get((health := origin.health()).state):
            figure = f"{1000 * origin.bulkhead.calls.seconds / max(1, origin.bulkhead.calls.count):.1f} ms a call"
            found.append(
                Dependency(name="origin", state=state, detail=figure if state == UP else health.last_error or "slow")
            )
        return found

    def metrics(self) -> Iterator[Metric]:
        subscribers, origin = self._subscribers, self._media.origin
        yield from common_metrics(self, self._reads, ())
        yield histogram(
            "invalidation_wait_seconds",
            "From a write's commit until every holder has acknowledged it.",
            self._broadcaster.waits,
        )
        slow = {host.name: host.delay_seconds for host in subscribers.directory.delays.slow_hosts()}
        yield gauge("slow_host_seconds", "For how much of the last minute a slow host delayed writes.", slow, "host")
        yield lease_lapses({"sidecar": self._links.lapses, **self._membership.lapses})
        yield gauge("sidecars", "Those that hold a lease from this server.", len(subscribers.sidecars))
        yield gauge("directory_entries", "The copies on them that it keeps track of.", subscribers.directory.size)
        yield counter(
            "streams_refused", "Those that found no slot, and no place in the queue.", self._media.slots.refused
        )
        if self._slots:
            streams = {"active": self._slots.active, "queued": self._slots.queued}
            yield gauge("streams", "Of the whole fleet.", streams, "state")
            yield gauge("stream_limit", "The fleet's slots.", self._slots.limit)
        if state := _ORIGIN_STATES.get((health := origin.health()).state):
            states = {name: float(name == state) for name in _ORIGIN_STATES.values()}
            yield gauge("origin_state", "1 for the state that the origin is in.", states, "state")
        yield histogram("origin_call_seconds", "Calls that the origin answered.", origin.bulkhead.calls)
        yield counter("origin_errors", "Calls that it did not.", origin.bulkhead.errors)
        yield counter("origin_read_bytes", "Bytes read from the origin.", health.bytes_read)
        yield gauge(
            "hot_files", "Of the last 10,000 files viewed through this server.", self._media.catalogue.count_hot()
        )
        if usage := self._redis_usage:
            yield from room_metrics({"redis": usage.used_bytes}, {"redis": usage.max_bytes}, {"redis": usage.evictions})
