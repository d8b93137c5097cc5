"""The thread that works on the disk folder. A disk that fails is a cache that misses."""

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
from warmside_sidecar.disk.index import FILES, DiskIndex, Eviction, is_damage

log = logging.getLogger(__name__)
T = TypeVar("T")
U = TypeVar("U")

_SMALLEST_BUDGET = MIB
_COMPLAINT_SECONDS = 60
_MOST_NAMED = 100


def check_budget(budget: int) -> int:
    if budget < _SMALLEST_BUDGET:
        raise InvalidArgument(f"--disk is 0, or at least 1MiB, but this is {budget:,} bytes")
    return budget


class Disk:
    def __init__(
        self, folder: Path, budget: int, floor: int = 0, patience: float = 3.0, group: int | None = None
    ) -> None:
        self.budget = check_budget(budget)
        self.evictions = 0
        self.protected: Counter[int] = Counter()
        """The items that must not be evicted, with how many have a stake in each."""
        self.on_evicted: list[Callable[[str, str], object]] = []
        self.on_trouble: Callable[[], object] = lambda: None
        self.emit: Callable[..., object] = lambda kind, **details: None
        self._thread = ThreadPoolExecutor(1, "disk")
        self._patience = patience
        self._job_due = math.inf
        self._next_complaint = self._next_report_of_values = 0.0
        try:
            self._index = self._thread.submit(
                DiskIndex, folder.absolute(), budget, floor, self.protected, group
            ).result()
        except (OSError, sqlite3.Error) as error:
            raise InvalidArgument(f"cannot use {folder} as the disk folder: {error}") from None
        self.largest_item = self._index.largest_item
        self.file_of = self._index.file_of

    @property
    def is_stuck(self) -> bool:
        return now() > self._job_due

    @property
    def is_failing(self) -> bool:
        return now() < self._next_complaint

    def may_have(self, namespace: str, key: str) -> bool:
        return self._index.census.may_have(namespace, key)

    async def aclose(self) -> None:
        await self.run(DiskIndex.close, None)
        self._thread.shutdown(wait=False)

    async def run(self, work: Callable[[DiskIndex], T], otherwise: U, *, essential: bool = False) -> T | U:
        """Jobs run in the order given. One that fails or is late gives `otherwise`, and if `essential` still runs."""
        if self.is_stuck and not essential:
            return otherwise
        job = asyncio.get_running_loop().run_in_executor(self._thread, self._guarded, work, otherwise)
        try:
            async with asyncio.timeout(self._patience):
                result, trouble, used_bytes = await (asyncio.shield(job) if essential else job)
        except TimeoutError:
            self.complain(TimeoutError(f"no answer within {self._patience:g} s"))
            return otherwise
        if trouble:
            self.complain(trouble)
            self.on_trouble()
        self._report([self._index.evicted.popleft() for _ in range(len(self._index.evicted))], used_bytes)
        return result

    async def hold_floor(self) -> None:
        """Others fill the disk too."""
        await self.run(_evict_excess, None)

    async def note(self, name: str) -> bytes:
        """Empty if there is none, or it is damaged."""
        rows = await self.run(lambda index: index.run("SELECT content FROM notes WHERE name = ?", name), None)
        content = rows[0][0] if rows and isinstance(rows[0][0], bytes) else b""
        return content[8:] if content[:8] == xxh3_64_digest(content[8:]) else b""

    async def keep_note(self, name: str, content: bytes) -> None:
        checked = xxh3_64_digest(content) + content
        await self.run(lambda index: index.run("INSERT OR REPLACE INTO notes VALUES (?, ?)", name, checked), None)

    def complain(self, error: Exception) -> None:
        if now() >= self._next_complaint:
            self._next_complaint = now() + _COMPLAINT_SECONDS
            log.warning("the SSD failed, and reads go past it: %s", error)
            self.emit("cache_error", tier="disk", error=str(error))

    def _guarded(self, work: Callable[[DiskIndex], T], otherwise: U) -> tuple[T | U, Exception | None, int]:
        self._job_due = now() + self._patience
        try:
            return work(self._index), None, self._index.used_bytes if self._index.evicted else 0
        except OSError as error:
            return otherwise, error, 0
        except (sqlite3.Error, ValueError, TypeError, AttributeError) as error:  # Damage also yields odd rows.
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
        # A full cache evicts values all the time, which is worth a word only now and then.
        if files or (pushed_out and now() >= self._next_report_of_values):
            self._next_report_of_values = now() + _COMPLAINT_SECONDS
            self.emit(
                "ssd_cache_full",
                used_bytes=used_bytes,
                max_bytes=self.budget,
                removed_files=files[:_MOST_NAMED],
                removed_count=len(pushed_out),
                removed_bytes=sum(eviction.file_bytes for eviction in pushed_out),
            )


def _evict_excess(index: DiskIndex) -> None:
    with index.transaction():
        index.make_room(0)
