"""The I/O of the async client. `_blocking_io` has the same functions for the sync client."""

import asyncio
import functools
import inspect
from collections.abc import AsyncIterable, AsyncIterator, Awaitable, Callable, Generator
from typing import Any, Generic, ParamSpec, TypeAlias, TypeVar, cast

import aiofiles

from warmside._transport.aio import Channel as Channel
from warmside._transport.aio import Stream as Stream

_P = ParamSpec("_P")
_T = TypeVar("_T")

Outcome: TypeAlias = Awaitable[_T] | _T
Job = asyncio.Task[Any]
sleep = asyncio.sleep
open_file = aiofiles.open
_File = TypeVar("_File", bound="FileBase")


class FileBase:
    closed = False

    async def __aenter__(self: _File) -> _File:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    async def close(self) -> None:
        self.closed = True


class Timer:
    """Runs `work` in the background after a delay, unless it is cancelled first."""

    def __init__(self, seconds: float, work: Callable[[], Any]) -> None:
        self._job: Job | None = None
        self.cancel = asyncio.get_running_loop().call_later(seconds, self._fire, work).cancel

    def _fire(self, work: Callable[[], Any]) -> None:
        self._job = start(work)  # An event loop holds only weak references to its tasks.


class Opening(Generic[_T]):
    """The result of a call that opens something. Use it with `await`, or directly with `async with`."""

    def __init__(self, work: Awaitable[Any]) -> None:
        self._work = work

    def __await__(self) -> Generator[Any, None, _T]:
        return self._work.__await__()

    async def __aenter__(self) -> _T:
        self._opened = await self._work
        return cast(_T, self._opened)

    async def __aexit__(self, *exception: object) -> None:
        await self._opened.__aexit__(*exception)


def opener(method: Callable[_P, Awaitable[_T]]) -> Callable[_P, Opening[_T]]:
    return functools.wraps(method)(lambda *args, **kwargs: Opening(method(*args, **kwargs)))


async def outcome(returned: Any) -> Any:
    """The result of a caller's function, awaited if necessary."""
    return await returned if inspect.isawaitable(returned) else returned


async def blocking(function: Callable[..., Any], *arguments: object) -> Any:
    """Call a function that may wait for a disk."""
    return await outcome(await asyncio.to_thread(function, *arguments))


async def each(items: Any) -> AsyncIterator[Any]:
    if isinstance(items, AsyncIterable):
        async for item in items:
            yield item
    else:
        for item in items:
            yield item


def start(work: Callable[[], Any], *, daemon: bool = False) -> Job:
    """Run in the background, for as long as the event loop does."""
    return asyncio.create_task(work(), name="warmside")


def is_done(job: Job) -> bool:
    return job.done()


async def finish(job: Job) -> None:
    if job.get_loop() is asyncio.get_running_loop() and job is not asyncio.current_task():
        await asyncio.wait([job])
