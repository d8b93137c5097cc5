"""Wraps an origin with deadlines, a circuit breaker, reliable versions, and both Unicode forms of a name."""

import asyncio
import logging
import time
import unicodedata
from collections.abc import Awaitable, Callable
from contextlib import suppress
from datetime import datetime, timezone
from typing import TypeVar

from cachetools import LRUCache

from warmside.envelopes import format_time
from warmside.errors import Conflict, Error, InvalidArgument, LimitReached, NotFound, PermissionDenied, Unavailable
from warmside.v1 import files_pb2 as pb
from warmside.wire import paths
from warmside.wire.clock import now
from warmside_common.media.timestamps import unsettled_seconds
from warmside_common.metrics.timings import Timings
from warmside_server.origin.adapter import DRAFTS, Adapter, Buffer, Draft, FileStat
from warmside_server.origin.circuit_breaker import CircuitBreaker

log = logging.getLogger(__name__)
T = TypeVar("T")

_MAX_CONCURRENT_READS = 4
_MAX_CONCURRENT_OTHER_CALLS = 4
_LISTING_TIMEOUT_FACTOR = 6
"""A listing may take this many times the usual timeout."""
_MAX_CONCURRENT_WRITES = 3
_WRITE_TIMEOUT_FACTOR = 6
_SLOWEST_BYTES_PER_SECOND = 10e6
"""Extends the timeout of calls that process a whole object."""


def _wall_time(time_on_our_clock: float) -> datetime:
    return datetime.fromtimestamp(time.time() + time_on_our_clock - now(), timezone.utc)


class Origin:
    def __init__(
        self, adapter: Adapter | None, timeout: float, emit: Callable[..., object], *, read_only: bool
    ) -> None:
        self._read_only = read_only
        self._configured = adapter
        self._timeout = timeout
        self._emit = emit
        self._breaker = CircuitBreaker(now)
        # Waiting for a permit does not count towards a call's deadline, and a stat never waits behind reads.
        self._read_permits = asyncio.Semaphore(_MAX_CONCURRENT_READS)
        self._other_permits = asyncio.Semaphore(_MAX_CONCURRENT_OTHER_CALLS)
        self._write_permits = asyncio.Semaphore(_MAX_CONCURRENT_WRITES)
        self._spellings: LRUCache[str, str] = LRUCache(10_000)
        self._bytes_read = 0
        self.calls = Timings()
        self.errors = 0
        self.is_closed = False
        """Calls that are being cancelled may still try to clean up."""

    async def __aenter__(self) -> "Origin":
        """Wrong settings stop the start. An outage does not."""
        if self._configured:
            with suppress(Unavailable):
                await self._timed(self._adapter.probe, self._timeout, starting=True)
        return self

    async def __aexit__(self, *exception: object) -> None:
        self.is_closed = True
        if self._configured:
            await self._adapter.aclose()

    @property
    def _adapter(self) -> Adapter:
        if self._configured is None:
            raise InvalidArgument("there are no files: the server was started without --origin")
        return self._configured

    @property
    def name(self) -> str:
        return self._adapter.name

    @property
    def max_object_bytes(self) -> int:
        return self._adapter.max_object_bytes

    def identity(self, path: str) -> str:
        return paths.identity(path, ignore_case=bool(self._configured and self._configured.ignores_case))

    def health(self) -> pb.OriginHealth:
        if self._configured is None:
            return pb.OriginHealth()
        breaker = self._breaker
        health = pb.OriginHealth(state=breaker.state, last_error=breaker.last_error, bytes_read=self._bytes_read)
        if breaker.last_success is not None:
            health.last_success_time.FromDatetime(_wall_time(breaker.last_success))
        return health

    async def probe_if_due(self) -> None:
        if self._configured and now() >= self._breaker.next_probe:
            await self._timed(self._adapter.probe, self._timeout)

    async def looks_unmounted(self) -> bool:
        return self._adapter.may_be_unmounted and not await self._call(
            "", self._adapter.list, timeout_factor=_LISTING_TIMEOUT_FACTOR
        )

    async def file_stat(self, path: str) -> FileStat:
        return await self._call(path, self._adapter.stat)

    async def stat(self, path: str) -> pb.FileInfo:
        file_stat = first = await self.file_stat(path)
        if (wait := unsettled_seconds(first.changed_ns)) > 0:
            await asyncio.sleep(wait)
            file_stat = await self.file_stat(path)
        file = pb.FileInfo(path=path, size=file_stat.size, version=file_stat.version, identity=self.identity(path))
        file.changing = file_stat != first
        file.modify_time.FromNanoseconds(file_stat.modified_ns)
        return file

    async def read(self, file: pb.FileInfo, start: int, end: int) -> Buffer:
        """Read the whole range at the file's version, or raise Conflict."""
        try:
            data, file_stat = await self.read_any(file.path, start, end)
        except NotFound:
            raise Conflict(f"{file.path!r} was removed from the origin while it was being read") from None
        # A version may have a generation at its end.
        if not file.version.startswith(file_stat.version) or (file_stat.size, len(data)) != (file.size, end - start):
            raise Conflict(f"{file.path!r} changed at the origin while it was being read")
        return data

    async def read_any(self, path: str, start: int, end: int) -> tuple[Buffer, FileStat]:
        """Read the part of the range that exists now, at any version."""
        data, file_stat = await self._call(
            path, lambda spelling: self._adapter.read(spelling, start, end), reading=True
        )
        self._bytes_read += len(data)
        return data, file_stat

    async def entries(self, folder: str) -> list[pb.FolderEntry]:
        found = await self._call(folder, self._adapter.list, timeout_factor=_LISTING_TIMEOUT_FACTOR)
        return sorted((entry for entry in found if not _is_hidden(entry.path)), key=lambda entry: entry.path)

    def check_writable(self, path: str = "") -> None:
        self._adapter.check_name(path)
        if self._read_only:
            raise PermissionDenied("the origin is read-only: the server has --origin-read-only")
        if _is_hidden(path):
            raise InvalidArgument(f"the folder {DRAFTS} is Warmside's own")

    def draft(self, name: str) -> Draft:
        return _GuardedDraft(self._adapter.draft(f"{DRAFTS}/{name}"), self)

    async def publish(self, draft: str, path: str, size: int) -> None:
        await self._write(lambda: self._adapter.publish(f"{DRAFTS}/{draft}", path, size), size)

    async def remove_draft(self, name: str) -> None:
        await self.remove(f"{DRAFTS}/{name}")

    async def remove(self, path: str) -> None:
        await self._write(lambda: self._adapter.remove(path), 0)

    async def _write(self, work: Callable[[], Awaitable[None]], size: int) -> None:
        async with self._write_permits:
            if self._breaker.is_open:
                raise Unavailable(self._breaker.last_error)
            await self._timed(work, self._timeout * _WRITE_TIMEOUT_FACTOR + size / _SLOWEST_BYTES_PER_SECOND)

    async def _call(
        self, path: str, work: Callable[[str], Awaitable[T]], *, reading: bool = False, timeout_factor: float = 1
    ) -> T:
        """Tries other Unicode forms on NotFound, because macOS often saves names in NFD, and apps ask in NFC."""

        async def attempt(spelling: str) -> T:
            async with self._read_permits if reading else self._other_permits:
                if self._breaker.is_open:
                    raise Unavailable(self._breaker.last_error)
                return await self._timed(lambda: work(spelling), self._timeout * timeout_factor)

        if _is_hidden(path):
            raise NotFound(f"there is no file {path!r}")
        likely = self._spellings.get(path) or path
        try:
            return await attempt(likely)
        except NotFound:
            for spelling in _spellings_of(path):
                with suppress(NotFound):
                    if spelling != likely:
                        result = await attempt(spelling)
                        self._spellings[path] = spelling
                        return result
            raise

    async def _timed(self, work: Callable[[], Awaitable[T]], seconds: float, *, starting: bool = False) -> T:
        if self.is_closed:
            raise Unavailable("the server is stopping")
        started = now()
        try:
            async with asyncio.timeout(seconds):
                result = await work()
        except (NotFound, PermissionDenied, Conflict, LimitReached):
            self._succeeded(now() - started)
            raise
        except TimeoutError:
            raise self._failed(f"the origin did not answer within {seconds:g} s", timed_out=True) from None
        except Error as error:
            if starting and isinstance(error, InvalidArgument):
                raise
            raise self._failed(str(error)) from None
        self._succeeded(now() - started)
        return result

    def _succeeded(self, seconds: float) -> None:
        if self._breaker.is_open:
            log.info("the origin is back")
            last_success = self._breaker.last_success
            self._emit("nas_recovered", down_seconds=last_success and round(now() - last_success, 1))
        self._breaker.succeeded(seconds)
        self.calls.observe(seconds)

    def _failed(self, error: str, *, timed_out: bool = False) -> Unavailable:
        breaker, was_open = self._breaker, self._breaker.is_open
        self.errors += 1
        breaker.failed(error, timed_out=timed_out)
        if breaker.is_open and not was_open:
            log.warning("%s", error)
            last_success = None if breaker.last_success is None else format_time(_wall_time(breaker.last_success))
            next_retry = format_time(_wall_time(breaker.next_probe))
            self._emit("nas_unavailable", error=error, last_success=last_success, next_retry=next_retry)
        return Unavailable(error)


class _GuardedDraft:
    def __init__(self, draft: Draft, origin: Origin) -> None:
        self._draft = draft
        self._origin = origin
        self._write = origin._write
        self._size = 0

    async def append(self, data: bytes) -> None:
        self._size += len(data)
        await self._write(lambda: self._draft.append(data), 0)

    async def seal(self) -> None:
        await self._write(self._draft.seal, self._size)

    async def aclose(self) -> None:
        if not self._origin.is_closed:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._draft.aclose(), self._origin._timeout)


def _is_hidden(path: str) -> bool:
    return path.partition("/")[0].lower() == DRAFTS


def _spellings_of(path: str) -> list[str]:
    """The spellings with one form down to some depth and the other form below, as when a Mac adds to an older tree."""
    composed, decomposed = (unicodedata.normalize(form, path).split("/") for form in ("NFC", "NFD"))
    orders = ((composed, decomposed), (decomposed, composed))
    mixed = ("/".join(upper[:depth] + lower[depth:]) for depth in range(len(composed)) for upper, lower in orders)
    return list(dict.fromkeys([path, *mixed]))[:16]
