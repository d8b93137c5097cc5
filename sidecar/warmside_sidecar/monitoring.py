"""One sidecar's health and metrics, and the report that its server shows on the status page."""

import shutil
from collections.abc import Iterator

from prometheus_client.core import Metric

from warmside.v1.entry_pb2 import TIER_DISK, TIER_MEMORY, TIER_ORIGIN
from warmside.v1.status_pb2 import Dependency, HostStatus
from warmside_common.metrics.families import common_metrics, counter, gauge, lease_lapses, room_metrics
from warmside_common.process.health import DEGRADED, DOWN, UP
from warmside_sidecar.disk.index import FILES, DiskIndex
from warmside_sidecar.disk.worker import Disk
from warmside_sidecar.link.uplink import Link
from warmside_sidecar.media_app import Media
from warmside_sidecar.memory.tier import MemoryTier
from warmside_sidecar.values.usage import Usage


class Monitoring:
    def __init__(self, uplink: Link, memory: MemoryTier, disk: Disk | None, usage: Usage, media: Media) -> None:
        self.has_lease = uplink.has_lease
        self._is_draining = False
        self._link = uplink
        self._memory = memory
        self._disk = disk
        self._usage = usage
        self._media = media
        self._status = HostStatus(memory_max_bytes=usage.memory_budget)

    async def refresh(self) -> None:
        status, catalogue = self._status, self._media.catalogue
        status.disk_max_bytes = self._disk.budget if self._disk and self._disk.is_open else 0
        if self._disk and not self._disk.is_open:
            status.disk_fill = 1
        elif self._disk and (sizes := await self._disk.run(_measure, None)):
            status.files_on_disk, status.disk_used_bytes, real_fill = sizes
            status.disk_fill = max(real_fill, status.disk_used_bytes / self._disk.budget)
        status.memory_used_bytes = self._memory.used_bytes
        status.activity.CopyFrom(self._usage.all_reads().activity())
        status.activity.file_hits, status.activity.file_misses = catalogue.hits, catalogue.misses
        self._link.report_status(status)

    def begin_draining(self) -> None:
        self._is_draining = True

    def is_ready(self) -> bool:
        if self._is_draining:
            return False
        has_files = self._disk is not None and not self._disk.is_stuck and self._status.files_on_disk > 0
        return self.has_lease() or (has_files and self._media.catalogue.may_serve_stale)

    def dependencies(self) -> list[Dependency]:
        found = [Dependency(name="server", state=UP if self.has_lease() else DOWN)]
        if disk := self._disk:
            state = DOWN if disk.is_stuck or not disk.is_open else DEGRADED if disk.is_failing else UP
            found.append(Dependency(name="disk", state=state))
        return found

    def metrics(self) -> Iterator[Metric]:
        status, catalogue = self._status, self._media.catalogue
        copier, served = self._media.copier, self._media.reader.bytes_served
        yield from common_metrics(self, self._usage.all_reads(), (TIER_MEMORY, TIER_DISK))
        used = {"memory": self._memory.used_bytes, "disk": status.disk_used_bytes}
        budgets = {"memory": status.memory_max_bytes, "disk": status.disk_max_bytes}
        evictions = {"memory": self._memory.evictions, "disk": self._disk.evictions if self._disk else 0}
        yield from room_metrics(used, budgets, evictions)
        yield gauge("ssd_fill_ratio", "Of the budget or of the real disk, whichever is fuller.", status.disk_fill)
        yield gauge("ssd_files", "Files that have room on the SSD.", status.files_on_disk)
        yield lease_lapses({"self": self._link.lapses})
        openings = {"disk": catalogue.hits, "origin": catalogue.misses}
        yield counter("file_opens", "Files opened, by whether they were whole on the SSD.", openings, "tier")
        yield counter(
            "file_read_bytes", "Bytes served.", {"disk": served[TIER_DISK], "origin": served[TIER_ORIGIN]}, "tier"
        )
        yield counter("promotions", "Files copied to the SSD because they were hot.", copier.promotions)
        yield counter("promotions_read_again", "Those that were then opened there.", copier.promotions_read_again)


def _measure(index: DiskIndex) -> tuple[int, int, float]:
    _, used, free = shutil.disk_usage(index.folder)
    return index.counts[FILES], index.used_bytes, used / max(1, used + free)
