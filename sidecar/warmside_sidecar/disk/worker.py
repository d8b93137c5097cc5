"""The thread that works on the disk folder. If the disk fails, reads become misses.

A disk that is full at the start is left untouched, and is like one that fails until `take_up` finds room on it.
"""

import asyncio
import logging
import math
import sqlite3
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import TypeVar

from xxhash import xxh3_64_digest

from warmside.errors import Error, InvalidArgument
from warmside.wire.clock import now
from warmside.wire.limits import MIB
from warmside_common.process.folders import owned_folder
from warmside_sidecar.disk.index import FILES, INDEX_ERRORS, PAGE, DiskIndex, Eviction, is_damage
from warmside_sidecar.disk.room import has_room, means_full

log = logging.getLogger(__name__)
T = TypeVar("T")
U = TypeVar("U")

_MIN_BUDGET = _WORKING_ROOM = MIB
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
        self.on_taken_up: list[Callable[[], object]] = []
        self.emit: Callable[..., object] = lambda kind, **details: None
        self._thread = ThreadPoolExecutor(1, "disk")
        self._timeout = timeout
        self._job_due = math.inf
        self._next_warning = self._next_report_of_values = 0.0
        self._folder, self._floor, self._group = folder.absolute(), floor, group
        self._ownership = ExitStack()
        self._problem = ""
        # With no floor, the cache itself may have filled nearly all of the disk.
        self._index = self._thread.submit(self._open, max(PAGE, min(floor, _WORKING_ROOM))).result()
        if self._index is None:
            log.warning(
                "the disk of %s is full, so this sidecar runs without its SSD until %s bytes are free",
                folder,
                f"{floor + _WORKING_ROOM:,}",
            )

    @property
    def is_open(self) -> bool:
        return self._index is not None

    @property
    def max_item_bytes(self) -> int:
        return self._index.max_item_bytes if self._index else 0

    @property
    def is_stuck(self) -> bool:
        return now() > self._job_due

    @property
    def is_failing(self) -> bool:
        return now() < self._next_warning

    def may_have(self, namespace: str, key: str) -> bool:
        return self._index is not None and self._index.bloom_filter.may_have(namespace, key)

    def file_of(self, item: int) -> Path:
        assert self._index
        return self._index.file_of(item)

    async def aclose(self) -> None:
        await self.run(DiskIndex.close, None)
        self._thread.shutdown(wait=False)
        self._ownership.close()

    async def take_up(self) -> None:
        """Open a disk that was full. It waits for room beyond the floor, so that nothing is evicted to reach that."""
        if self._index:
            return
        try:
            loop = asyncio.get_running_loop()
            self._index = await loop.run_in_executor(self._thread, self._open, self._floor + _WORKING_ROOM)
        except Error as error:
            if self._problem != (problem := str(error)):
                self._problem = problem
                log.warning("this sidecar still runs without its SSD: %s", problem)
        if self._index:
            log.info("the disk of %s has room again, so this sidecar uses its SSD", self._folder)
            for listener in self.on_taken_up:
                listener()

    async def run(self, work: Callable[[DiskIndex], T], otherwise: U, *, essential: bool = False) -> T | U:
        """Run jobs in order. A job that fails or times out returns `otherwise`. An `essential` one still runs later."""
        if (index := self._index) is None or (self.is_stuck and not essential):
            return otherwise
        job = asyncio.get_running_loop().run_in_executor(self._thread, self._guarded, index, work, otherwise)
        try:
            async with asyncio.timeout(self._timeout):
                result, failure, used_bytes = await (asyncio.shield(job) if essential else job)
        except TimeoutError:
            self.report_failure(TimeoutError(f"no answer within {self._timeout:g} s"))
            return otherwise
        if failure:
            self.report_failure(failure)
            self.on_failure()
        self._report([index.evicted.popleft() for _ in range(len(index.evicted))], used_bytes)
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

    def _open(self, room: int) -> DiskIndex | None:
        """Returns None if the disk is full, or has fewer bytes free than `room`."""
        if not has_room(self._folder, room):
            return None
        with ExitStack() as ownership:
            ownership.enter_context(owned_folder(self._folder, "disk", self._group))
            try:
                index = DiskIndex(self._folder, self.budget, self._floor, self.protected, self._group)
            except (OSError, sqlite3.Error) as error:
                if means_full(error) or not has_room(self._folder, PAGE):
                    return None
                raise InvalidArgument(f"cannot use {self._folder} as the disk folder: {error}") from None
            self._ownership = ownership.pop_all()
        return index

    def _guarded(
        self, index: DiskIndex, work: Callable[[DiskIndex], T], otherwise: U
    ) -> tuple[T | U, Exception | None, int]:
        self._job_due = now() + self._timeout
        try:
            return work(index), None, index.used_bytes if index.evicted else 0
        except OSError as error:
            return otherwise, error, 0
        except INDEX_ERRORS as error:
            if is_damage(error):
                _rebuild(index)
            return otherwise, error, 0
        finally:
            self._job_due = math.inf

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


def _rebuild(index: DiskIndex) -> None:
    log.error("the SSD's index is damaged, so the SSD starts empty")
    try:
        index.start_afresh()
    except (OSError, sqlite3.Error) as error:
        log.error("that failed too: %s", error)


def _evict_excess(index: DiskIndex) -> None:
    with index.transaction():
        index.make_room(0)
