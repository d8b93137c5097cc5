"""All that the async client does differently from the sync one. Its twin is `_blocking_io`."""

import asyncio
import functools
import inspect
from collections.abc import AsyncIterable, AsyncIterator, Awaitable, Callable, Generator, Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any, Generic, ParamSpec, TypeAlias, TypeVar, cast

import grpc

from warmside.wire.credentials import Credentials

_P = ParamSpec("_P")
_T = TypeVar("_T")

_LATE_SECONDS = 0.05
_SECOND_CHANCE_SECONDS = 0.5

Outcome: TypeAlias = Awaitable[_T] | _T
Channel = grpc.aio.Channel
Job = asyncio.Task[Any]
Flag = asyncio.Event
sleep = asyncio.sleep
gate = nullcontext()
_File = TypeVar("_File", bound="FileBase")


class FileBase:
    closed = False

    async def __aenter__(self: _File) -> _File:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    async def close(self) -> None:
        self.closed = True


class Opening(Generic[_T]):
    """Something that is being opened, for `await` or straight for `async with`."""

    def __init__(self, work: Awaitable[Any]) -> None:
        self._work = work

    def __await__(self) -> Generator[Any, None, _T]:
        return self._work.__await__()

    async def __aenter__(self) -> _T:
        self._opened = await self._work
        return cast(_T, self._opened)

    async def __aexit__(self, *exception: object) -> None:
        await self._opened.__aexit__(*exception)


class Pipe(Generic[_T]):
    """The requests of a stream."""

    def __init__(self) -> None:
        self._queue: asyncio.Queue[_T | None] = asyncio.Queue()
        self.put = self._queue.put_nowait

    def close(self) -> None:
        self.put(None)

    async def messages(self) -> AsyncIterator[_T]:
        while (message := await self._queue.get()) is not None:
            yield message


def opener(method: Callable[_P, Awaitable[_T]]) -> Callable[_P, Opening[_T]]:
    return functools.wraps(method)(lambda *args, **kwargs: Opening(method(*args, **kwargs)))


def open_channel(target: str, credentials: Credentials) -> Channel:
    return cast(Channel, credentials.channel(target, grpc.aio))


def scope() -> object:
    """Calls in one scope share a channel. A channel is bound to its event loop."""
    return asyncio.get_running_loop()


def has_ended(scope: Any) -> bool:
    return bool(scope.is_closed())


async def unary(method: Callable[..., Any], request: object, **options: Any) -> Any:
    call = method(request, **options)
    try:
        return await call
    except asyncio.CancelledError as error:
        raise _blame(call, error) from None


async def read(stream: Any) -> Any:
    """The stream's next message, or None at its end."""
    try:
        message = await stream.read()
    except asyncio.CancelledError as error:
        raise _blame(stream, error) from None
    return None if message is grpc.aio.EOF else message


def cancel(call: Any) -> None:
    call.cut_short = True
    call.cancel()


def _blame(call: Any, error: asyncio.CancelledError) -> BaseException:
    """gRPC raises CancelledError as well when only the call was cancelled, and the task is to go on."""
    task = asyncio.current_task()
    # Python 3.10 cannot tell, so there only what `cancel` did is known not to be the task's end.
    if task.cancelling() if task and hasattr(task, "cancelling") else not getattr(call, "cut_short", False):
        return error
    empty = grpc.aio.Metadata()
    return grpc.aio.AioRpcError(grpc.StatusCode.CANCELLED, empty, empty, "the call was cut short")


async def outcome(returned: Any) -> Any:
    """What a caller's function has come to."""
    return await returned if inspect.isawaitable(returned) else returned


async def blocking(function: Callable[..., Any], *arguments: object) -> Any:
    """Call what may wait for a disk."""
    return await outcome(await asyncio.to_thread(function, *arguments))


async def each(items: Any) -> AsyncIterator[Any]:
    if isinstance(items, AsyncIterable):
        async for item in items:
            yield item
    else:
        for item in items:
            yield item


async def wait(flag: Flag, seconds: float) -> bool:
    with suppress(asyncio.TimeoutError):
        await asyncio.wait_for(flag.wait(), seconds)
    return flag.is_set()


def start(work: Callable[[], Any], *, daemon: bool = False) -> Job:
    """Run in the background, for as long as the event loop does."""
    return asyncio.create_task(work(), name="warmside")


def is_done(job: Job) -> bool:
    return job.done()


async def finish(job: Job) -> None:
    if job.get_loop() is asyncio.get_running_loop() and job is not asyncio.current_task():
        await asyncio.wait([job])


@contextmanager
def alarm(seconds: float, stream: Any) -> Iterator[None]:
    """Cancel the stream if the block takes longer than `seconds`."""
    loop = asyncio.get_running_loop()
    timer: asyncio.TimerHandle

    def ring(due: float) -> None:
        nonlocal timer
        if loop.time() < due + _LATE_SECONDS:
            cancel(stream)
        else:  # It was this loop that stood still. The answer may well be there, unread.
            timer = loop.call_later(_SECOND_CHANCE_SECONDS, ring, loop.time() + _SECOND_CHANCE_SECONDS)

    timer = loop.call_later(seconds, ring, loop.time() + seconds)
    try:
        yield
    finally:
        timer.cancel()
