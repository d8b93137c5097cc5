"""Limits the hashing of values on the event loop, so that a burst of writes cannot starve heartbeats."""

import asyncio
from collections.abc import Callable, Iterable
from typing import TypeVar

from warmside.v1.entry_pb2 import Value

T = TypeVar("T")

_TRIVIAL_BYTES = 256
_INLINE_BYTES = 32 * 1024
_JSON_KINDS = ("json", "json_with_bytes")
_JSON_COST_FACTOR = 100
"""A byte of JSON counts as this many plain ones. With unusual numbers, it is canonicalized at 1 MB a second."""


class Offloader:
    def __init__(self) -> None:
        self._inline = asyncio.Lock()
        self._threaded = asyncio.Lock()

    async def run(self, work: Callable[[], T], values: Iterable[Value]) -> T:
        size = sum(
            value.ByteSize() // (1 if value.WhichOneof("kind") in _JSON_KINDS else _JSON_COST_FACTOR)
            for value in values
        )
        if size <= _TRIVIAL_BYTES:
            return work()
        if size <= _INLINE_BYTES:
            async with self._inline:
                result = work()
                await asyncio.sleep(0)
                return result
        async with self._threaded:  # One at a time, because each thread competes for the GIL.
            return await asyncio.to_thread(work)
