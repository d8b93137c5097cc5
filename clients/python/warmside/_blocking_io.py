"""All that the sync client does differently from the async one. Its twin is `_asyncio_io`."""

import contextvars
import inspect
import io
import queue
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated, Any, Generic, TypeVar, cast

import grpc

from warmside import _forks
from warmside.errors import InvalidArgument
from warmside.wire.credentials import Credentials

_T = TypeVar("_T")

Outcome = Annotated[_T, "What a caller's function returns"]
Channel = grpc.Channel
Job = threading.Thread
FileBase = io.BufferedIOBase
Flag = threading.Event
each = iter
sleep = time.sleep
gate = _forks.gate


class Pipe(Generic[_T]):
    """The requests of a stream."""

    def __init__(self) -> None:
        self._queue: queue.SimpleQueue[_T | None] = queue.SimpleQueue()
        self.put = self._queue.put

    def close(self) -> None:
        self.put(None)

    def messages(self) -> Iterator[_T]:
        while (message := self._queue.get()) is not None:
            yield message


def opener(method: _T) -> _T:
    return method


def open_channel(target: str, credentials: Credentials) -> Channel:
    return cast(Channel, credentials.channel(target, grpc))


def scope() -> object:
    """Calls in one scope share a channel. All threads are in the same one."""
    return None


def has_ended(scope: Any) -> bool:
    return False


def unary(method: Callable[..., Any], request: object, **options: Any) -> Any:
    return method(request, **options)


def read(stream: Any) -> Any:
    """The stream's next message, or None at its end."""
    return next(stream, None)


def cancel(call: Any) -> None:
    call.cancel()


def outcome(returned: Any) -> Any:
    """What a caller's function has come to."""
    if inspect.iscoroutine(returned):
        returned.close()
        raise InvalidArgument("an async function needs AsyncClient")
    return returned


def blocking(function: Callable[..., Any], *arguments: object) -> Any:
    """Call what may wait for a disk."""
    return outcome(function(*arguments))


def wait(flag: Flag, seconds: float) -> bool:
    return flag.wait(seconds)


def start(work: Callable[[], Any], *, daemon: bool = False) -> Job:
    """Run in the background. The process waits for it before it exits, unless it is a daemon."""
    job = threading.Thread(target=contextvars.copy_context().run, args=[work], name="warmside", daemon=daemon)
    job.start()
    return job


def is_done(job: Job) -> bool:
    return not job.is_alive()


def finish(job: Job) -> None:
    if job is not threading.current_thread():
        job.join()


@contextmanager
def alarm(seconds: float, stream: Any) -> Iterator[None]:
    """Cancel the stream if the block takes longer than `seconds`."""
    timer = threading.Timer(seconds, stream.cancel)
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
