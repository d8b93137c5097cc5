"""The thread that works on the disk folder. If the disk fails, reads become misses."""

import asyncio
import logging
import math
import sqlite3
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

from xxhash import xxh3_64_digest

from warmside.errors import InvalidArgument
from warmside.wire.clock import now
from warmside.wire.limits import MIB
from warmside_sidecar.disk.index import FILES, INDEX_ERRORS, DiskIndex, Eviction, is_damage

log = logging.getLogger(__name__)
T = TypeVar("T")
U = TypeVar("U")

_MIN_BUDGET = MIB
_WARNING_INTERVAL_SECONDS = 60
_MAX_NAMED = 100


def check_budget(budget: int) -> int:
    if budget < _MIN_BUDGET:
        raise InvalidArgument(f"--disk is 0, or at least 1MiB, but this is {budget:,} bytes")
    return budget


class Disk:
    def __init__(
        self, folder: Path, budget: int, floor: int = 0, timeout: float = 3.0, group: int | None = None
    ) -> None:
        self.budget = check_budget(budget)
        self.evictions = 0
        self.protected: Counter[int] = Counter()
        """The items that must not be evicted, with their reference counts."""
        self.on_evicted: list[Callable[[str, str], object]] = []
        self.on_failure: Callable[[], object] = lambda: None
        self.emit: Callable[..., object] = lambda kind, **details: None
        self._thread = ThreadPoolExecutor(1, "disk")
        self._timeout = timeout
        self._job_due = math.inf
        self._next_warning = self._next_report_of_values = 0.0
        try:
            self._index = self._thread.submit(
                DiskIndex, folder.absolute(), budget, floor, self.protected, group
            ).result()
        except (OSError, sqlite3.Error) as error:
            raise InvalidArgument(f"cannot use {folder} as the disk folder: {error}") from None
        self.max_item_bytes = self._index.max_item_bytes
        self.file_of = self._index.file_of

    @property
    def is_stuck(self) -> bool:
        return now() > self._job_due

    @property
    def is_failing(self) -> bool:
        return now() < self._next_warning

    def may_have(self, namespace: str, key: str) -> bool:
        return self._index.bloom_filter.may_have(namespace, key)

    async def aclose(self) -> None:
        await self.run(DiskIndex.close, None)
        self._thread.shutdown(wait=False)

    async def run(self, work: Callable[[DiskIndex], T], otherwise: U, *, essential: bool = False) -> T | U:
        """Run jobs in order. A job that fails or times out returns `otherwise`. An `essential` one still runs later."""
        if self.is_stuck and not essential:
            return otherwise
        job = asyncio.get_running_loop().run_in_executor(self._thread, self._guarded, work, otherwise)
        try:
            async with asyncio.timeout(self._timeout):
                result, failure, used_bytes = await (asyncio.shield(job) if essential else job)
        except TimeoutError:
            self.report_failure(TimeoutError(f"no answer within {self._timeout:g} s"))
            return otherwise
        if failure:
            self.report_failure(failure)
            self.on_failure()
        self._report([self._index.evicted.popleft() for _ in range(len(self._index.evicted))], used_bytes)
        return result

    async def hold_floor(self) -> None:
        """Evict until `--disk-floor` is free again, because other programs fill the disk too."""
        await self.run(_evict_excess, None)

    async def note(self, name: str) -> bytes:
        """Read a stored note. It is empty if it is missing or damaged."""
        rows = await self.run(lambda index: index.run("SELECT content FROM notes WHERE name = ?", name), None)
        content = rows[0][0] if rows and isinstance(rows[0][0], bytes) else b""
        return content[8:] if content[:8] == xxh3_64_digest(content[8:]) else b""

    async def keep_note(self, name: str, content: bytes) -> None:
        checked = xxh3_64_digest(content) + content
        await self.run(lambda index: index.run("INSERT OR REPLACE INTO notes VALUES (?, ?)", name, checked), None)

    def report_failure(self, error: Exception) -> None:
        if now() >= self._next_warning:
            self._next_warning = now() + _WARNING_INTERVAL_SECONDS
            log.warning("the SSD failed, and reads go past it: %s", error)
            self.emit("cache_error", tier="disk", error=str(error))

    def _guarded(self, work: Callable[[DiskIndex], T], otherwise: U) -> tuple[T | U, Exception | None, int]:
        self._job_due = now() + self._timeout
        try:
            return work(self._index), None, self._index.used_bytes if self._index.evicted else 0
        except OSError as error:
            return otherwise, error, 0
        except INDEX_ERRORS as error:
            if is_damage(error):
                self._rebuild()
            return otherwise, error, 0
        finally:
            self._job_due = math.inf

    def _rebuild(self) -> None:
        log.error("the SSD's index is damaged, so the SSD starts empty")
        try:
            self._index.start_afresh()
        except (OSError, sqlite3.Error) as error:
            log.error("that failed too: %s", error)

    def _report(self, evictions: list[Eviction], used_bytes: int) -> None:
        for eviction in evictions:
            for listener in self.on_evicted:
                listener(eviction.namespace, eviction.name)
        pushed_out = [eviction for eviction in evictions if eviction.for_room]
        self.evictions += len(pushed_out)
        files = [eviction.name.removeprefix("/") for eviction in pushed_out if eviction.namespace == FILES]
        # A full cache evicts values all the time, so that is reported only once a minute.
        if files or (pushed_out and now() >= self._next_report_of_values):
            self._next_report_of_values = now() + _WARNING_INTERVAL_SECONDS
            self.emit(
                "ssd_cache_full",
                used_bytes=used_bytes,
                max_bytes=self.budget,
                removed_files=files[:_MAX_NAMED],
                removed_count=len(pushed_out),
                removed_bytes=sum(eviction.file_bytes for eviction in pushed_out),
            )


def _evict_excess(index: DiskIndex) -> None:
    with index.transaction():
        index.make_room(0)
