"""The I/O of the async client. `_blocking_io` has the same functions for the sync client."""

import asyncio
import contextvars
import functools
import importlib
import inspect
import threading
from collections.abc import AsyncIterable, AsyncIterator, Awaitable, Callable, Generator
from contextlib import suppress
from typing import Any, Generic, ParamSpec, TypeAlias, TypeVar, cast

import aiofiles

from warmside._gathering import GatheringChannel
from warmside.wire.transport.aio import Stream as Stream

_P = ParamSpec("_P")
_T = TypeVar("_T")
_THREAD_NAME = "warmside-refresh"
_seen_through: set[asyncio.Task[Any]] = set()
"""An event loop holds only weak references to its tasks."""

Outcome: TypeAlias = Awaitable[_T] | _T
Job = asyncio.Task[Any] | threading.Thread
Channel = GatheringChannel
sleep = asyncio.sleep
open_file = aiofiles.open
current_loop: Callable[[], object] = asyncio.get_running_loop
CANCELLATIONS: tuple[type[BaseException], ...] = (asyncio.CancelledError,)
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


class Signal:
    """One task waits for another task of its event loop."""

    def __init__(self) -> None:
        self._woken: asyncio.Future[None] | None = None

    def send(self) -> None:
        if self._woken and not self._woken.done():
            with suppress(RuntimeError):  # Its loop has ended.
                self._woken.set_result(None)

    async def wait(self, seconds: float) -> None:
        loop = asyncio.get_running_loop()
        self._woken = loop.create_future()
        timer = loop.call_later(seconds, self.send)
        try:
            await self._woken
        finally:
            timer.cancel()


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


async def see_through(work: Callable[[], Any], seconds: float) -> None:
    """Run in the background, and wait for it for that long. It goes on even if the caller is cancelled."""
    _seen_through.add(job := asyncio.create_task(work(), name="warmside"))
    job.add_done_callback(_seen_through.discard)
    await asyncio.wait([job], timeout=seconds)


def start_in_thread(work: Callable[[], Any]) -> Job:
    """Run in an event loop of its own. The process waits for it before it exits."""
    _wait_for_threads_at_exit()
    job = threading.Thread(target=contextvars.copy_context().run, args=[lambda: asyncio.run(work())], name=_THREAD_NAME)
    job.start()
    return job


@functools.cache
def _wait_for_threads_at_exit() -> None:
    """Wait before the thread pools shut down, because a loop needs one to look up a host."""

    def wait() -> None:
        for thread in threading.enumerate():
            if thread.name == _THREAD_NAME:
                thread.join()

    importlib.import_module("concurrent.futures.thread")  # The hooks run in reverse order, so its own must come first.
    with suppress(AttributeError, RuntimeError):
        threading._register_atexit(wait)  # type: ignore[attr-defined]


async def let_others_run() -> None:
    await asyncio.sleep(0)


async def let_loop_end() -> None:
    """Wait long enough for a loop that was made for a single call to end."""
    await asyncio.sleep(0.02)


def when_done(job: Job, callback: Callable[[], object]) -> None:
    if isinstance(job, asyncio.Task):
        job.add_done_callback(lambda _: callback())


def is_done(job: Job) -> bool:
    return job.done() if isinstance(job, asyncio.Task) else not job.is_alive()


def was_interrupted(job: Job) -> bool:
    """Whether its event loop has ended before it."""
    return isinstance(job, asyncio.Task) and (job.cancelled() or (job.get_loop().is_closed() and not job.done()))


async def finish(job: Job) -> None:
    if not isinstance(job, asyncio.Task):
        if job is not threading.current_thread():
            await asyncio.to_thread(job.join)
    elif job.get_loop() is asyncio.get_running_loop() and job is not asyncio.current_task():
        await asyncio.wait([job])
