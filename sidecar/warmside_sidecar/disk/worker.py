"""The thread that works on the disk folder. A disk that fails is a cache that misses."""

import asyncio
import logging
import math
import sqlite3
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

from warmside.errors import InvalidArgument
from warmside.wire.clock import now
from warmside.wire.limits import MIB
from warmside_sidecar.disk.index import DiskIndex

log = logging.getLogger(__name__)
T = TypeVar("T")

_SMALLEST_BUDGET = MIB
_COMPLAINT_SECONDS = 60
_NOT_THE_INDEX = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_READONLY, sqlite3.SQLITE_CANTOPEN)


class Disk:
    def __init__(self, folder: Path, budget: int, patience: float = 3.0) -> None:
        if budget < _SMALLEST_BUDGET:
            raise InvalidArgument(f"--disk is 0, or at least 1MiB, but this is {budget:,} bytes")
        self.budget = budget
        self.on_evicted: Callable[[str, str], object] = lambda namespace, key: None
        self._thread = ThreadPoolExecutor(1, "disk")
        self._patience = patience
        self._job_due = math.inf
        self._next_complaint = 0.0
        try:
            self._index = self._thread.submit(DiskIndex, folder, budget).result()
        except (OSError, sqlite3.Error) as error:
            raise InvalidArgument(f"cannot use {folder} as the disk folder: {error}") from None
        self.largest_item = self._index.largest_item

    async def aclose(self) -> None:
        await self.run(DiskIndex.close, None)
        self._thread.shutdown(wait=False)

    async def run(self, work: Callable[[DiskIndex], T], otherwise: T) -> T:
        """Jobs run in the order given. One that fails, or is not done in time, gives `otherwise`."""
        if now() > self._job_due:
            return otherwise
        try:
            async with asyncio.timeout(self._patience):
                result = await asyncio.get_running_loop().run_in_executor(self._thread, self._guarded, work, otherwise)
        except TimeoutError:
            self._complain(TimeoutError(f"no answer within {self._patience:g} s"))
            return otherwise
        while self._index.evicted:
            self.on_evicted(*self._index.evicted.pop())
        return result

    def _guarded(self, work: Callable[[DiskIndex], T], otherwise: T) -> T:
        self._job_due = now() + self._patience
        try:
            return work(self._index)
        except OSError as error:
            self._complain(error)
        except (sqlite3.Error, ValueError, TypeError, AttributeError) as error:  # Damage also yields odd rows.
            self._complain(error)
            if getattr(error, "sqlite_errorcode", 0) & 0xFF not in _NOT_THE_INDEX:
                self._rebuild()
        finally:
            self._job_due = math.inf
        return otherwise

    def _rebuild(self) -> None:
        log.error("the SSD's index is damaged, so the SSD starts empty")
        try:
            self._index.start_afresh()
        except (OSError, sqlite3.Error) as error:
            self._complain(error)

    def _complain(self, error: Exception) -> None:
        if now() >= self._next_complaint:
            self._next_complaint = now() + _COMPLAINT_SECONDS
            log.warning("the SSD failed, and reads go past it: %s", error)
