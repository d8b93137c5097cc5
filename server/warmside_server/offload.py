"""Keeps the hashing of values off the event loop, so that it delays neither heartbeats nor smaller writes.

Work is sorted by its cost. The cheapest runs on the loop. The rest runs in one of three lanes, one job at a time in
each, so a job waits only for others of about its own cost. The two costly lanes hash in a child process.
"""

import asyncio
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from warmside.v1.entry_pb2 import Value
from warmside.wire import values
from warmside.wire.limits import MAX_BATCH_BYTES, MIB
from warmside_server.digester import Digester

T = TypeVar("T")
Digest = Callable[[Value], str]

_JSON_KINDS = ("json", "json_with_bytes")
_JSON_COST_FACTOR = 100
"""A byte of JSON counts as this many plain ones. With unusual numbers, it is canonicalized at 1 MB a second."""
_TRIVIAL_COST = 256
_INLINE_COST = 32 * 1024
_THREAD_COST = MAX_BATCH_BYTES // _JSON_COST_FACTOR
"""Plain bytes never cost more. They need no process, because their hash releases the GIL."""
_MEDIUM_COST = 2 * MIB
_IDLE_SECONDS = 60


class _ProcessLane:
    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "digest")
        self._digester = Digester()
        self._retirement: asyncio.TimerHandle | None = None

    def run(self, work: Callable[[Digest], T]) -> asyncio.Future[T]:
        loop = asyncio.get_running_loop()
        if self._retirement:
            self._retirement.cancel()
        self._retirement = loop.call_later(_IDLE_SECONDS, self._thread.submit, self._digester.close)
        return loop.run_in_executor(self._thread, work, self._digester.digest)

    def close(self) -> None:
        if self._retirement:
            self._retirement.cancel()
        self._thread.shutdown(wait=False, cancel_futures=True)
        self._digester.interrupt()


class Offloader:
    def __init__(self) -> None:
        self._inline = asyncio.Lock()
        self._threaded = asyncio.Lock()
        self._medium, self._large = _ProcessLane(), _ProcessLane()

    def close(self) -> None:
        self._medium.close()
        self._large.close()

    async def run(self, work: Callable[[Digest], T], hashed: Iterable[Value]) -> T:
        """`work` gets the function with which it must hash those values."""
        cost = sum(
            value.ByteSize() // (1 if value.WhichOneof("kind") in _JSON_KINDS else _JSON_COST_FACTOR)
            for value in hashed
        )
        if cost <= _TRIVIAL_COST:
            return work(values.digest)
        if cost <= _INLINE_COST:
            async with self._inline:
                result = work(values.digest)
                await asyncio.sleep(0)
                return result
        if cost <= _THREAD_COST:
            async with self._threaded:  # One at a time, because each thread competes for the GIL.
                return await asyncio.to_thread(work, values.digest)
        return await (self._medium if cost <= _MEDIUM_COST else self._large).run(work)
