"""Collects this host's statistics for its apps, and the hits on durable entries for the server."""

import asyncio
from collections.abc import Mapping
from contextlib import suppress

from warmside.errors import Unavailable
from warmside.v1 import values_pb2 as pb
from warmside.v1.entry_pb2 import TIER_DISK, TIER_MEMORY, TIER_POSTGRES, TIER_REDIS
from warmside.v1.link_pb2 import Placement, RecordHitsRequest
from warmside.wire.methods import link as link_rpc
from warmside.wire.methods import values as values_rpc
from warmside.wire.table import TIMED_EVERY
from warmside_common.metrics.reads import HitBatch, ReadStats
from warmside_sidecar.link.uplink import Link
from warmside_sidecar.values.copies import Copies

_STORE_SIZE_SECONDS = 1.5


class Usage:
    def __init__(self, uplink: Link, copies: Copies, memory_budget: int) -> None:
        self._link = uplink
        self._memory = copies.memory
        self._copies = copies
        self._disk = copies.disk
        self.memory_budget = memory_budget
        self.reads = ReadStats()
        self.hits = HitBatch(self._send_hits)
        self._memory.on_durable_hits = self.hits.count

    def count_hit(self, namespace: str, key: str, placement: Placement) -> None:
        """Count a hit from the SSD or a store. Hits in memory are counted by their stamps."""
        if placement.durable:
            self.hits.count(namespace, key)

    def all_reads(self) -> ReadStats:
        """The read statistics, including the hits that apps read from shared memory."""
        for namespace, (hits, computations, seconds, cost, timed, hit_seconds) in self._memory.stamps.new_hits():
            self.reads.count(namespace, TIER_MEMORY, int(hits))
            self.reads.save(namespace, int(computations), seconds, cost)
            if timed >= 1:
                self.reads.timings[TIER_MEMORY].observe(hit_seconds / timed, int(timed * TIMED_EVERY))
        return self.reads

    def reset(self, namespace: str) -> None:
        self.all_reads().reset(namespace)

    async def send_hits_now(self) -> None:
        await self._memory.report_hits()
        await self.hits.flush()

    async def stats(self, namespace: str) -> pb.GetStatsResponse:
        tiers = []
        if self.memory_budget:
            tiers.append(
                pb.Counts(
                    tier=TIER_MEMORY,
                    cache_size=self._memory.count(namespace),
                    max_size=self._memory.layout.entries,
                    used_bytes=self._memory.used_bytes,
                    max_bytes=self.memory_budget,
                )
            )
        if self._disk:
            self._copies.save_some()
            entries, used = await self._disk.sizes(namespace)
            tiers.append(
                pb.Counts(tier=TIER_DISK, cache_size=entries, used_bytes=used, max_bytes=self._disk.disk.budget)
            )
        tiers.append(await self._store_counts(namespace))
        return self.all_reads().report(namespace, tiers)

    async def _store_counts(self, namespace: str) -> pb.Counts:
        with suppress(Unavailable, TimeoutError):
            async with asyncio.timeout(_STORE_SIZE_SECONDS):
                stats = await self._link.call(values_rpc.GET_STATS, pb.GetStatsRequest(namespace=namespace))
                return pb.Counts(tier=stats.tiers[0].tier, cache_size=stats.tiers[0].cache_size)
        return pb.Counts(tier=TIER_POSTGRES if self.reads.of(namespace).answered[TIER_POSTGRES] else TIER_REDIS)

    async def _send_hits(self, namespace: str, hits: Mapping[str, int]) -> None:
        await self._link.call(link_rpc.RECORD_HITS, RecordHitsRequest(namespace=namespace, hits=hits), writing=True)
