"""Shares out slow work, so that a burst of it cannot keep heartbeats waiting."""

import asyncio
from collections.abc import Callable

_TRIVIAL_BYTES = 256
_INLINE_BYTES = 32 * 1024


class Turns:
    def __init__(self) -> None:
        self._inline = asyncio.Lock()
        self._threaded = asyncio.Lock()

    async def run(self, work: Callable[[], None], size: int) -> None:
        """`size` is how many bytes the work goes through in Python, at some 5 MB a second."""
        if size <= _TRIVIAL_BYTES:
            work()
        elif size <= _INLINE_BYTES:
            async with self._inline:
                work()
                await asyncio.sleep(0)
        else:
            async with self._threaded:  # One at a time, for each thread takes its share of the GIL.
                await asyncio.to_thread(work)
