"""Lets many callers who need the same answer share one call. No I/O.

A call that is already under way may have read its answer before a write that has returned since. So a caller never
takes that one. It waits for the next call, which serves all who have come meanwhile. A lone caller never waits.
"""

import asyncio
from collections.abc import Awaitable, Callable, Hashable
from typing import Generic, TypeVar

from warmside.errors import Error

T = TypeVar("T")


class _Call(Generic[T]):
    def __init__(self) -> None:
        self.ended = asyncio.Event()
        self.outcome: T | Error | None = None
        """It stays None if the caller is cancelled. Another one then makes the call."""


class SharedCalls(Generic[T]):
    def __init__(self) -> None:
        self._under_way: dict[Hashable, _Call[T]] = {}

    async def share(self, name: Hashable, work: Callable[[], Awaitable[T]]) -> tuple[T, bool]:
        """The result of this caller's `work` or of another with the same name, and whether it was its own."""
        too_early = self._under_way.get(name)
        while call := self._under_way.get(name):
            await call.ended.wait()
            if call is not too_early and call.outcome is not None:
                if isinstance(call.outcome, Error):
                    raise call.outcome.with_traceback(None)
                return call.outcome, False
        self._under_way[name] = call = _Call()
        try:
            call.outcome = result = await work()
        except Error as error:
            call.outcome = error
            raise
        finally:
            del self._under_way[name]
            call.ended.set()
        return result, True
