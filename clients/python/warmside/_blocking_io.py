"""The I/O of the sync client. `_asyncio_io` has the same functions for the async client."""

import contextvars
import inspect
import io
import threading
import time
from collections.abc import Callable
from typing import Annotated, Any, TypeVar

from warmside.errors import InvalidArgument
from warmside.wire.transport.blocking import Channel as Channel
from warmside.wire.transport.blocking import Stream as Stream
from warmside.wire.transport.timers import Timer as Timer

_T = TypeVar("_T")

Outcome = Annotated[_T, "What a caller's function returns"]
Job = threading.Thread
FileBase = io.BufferedIOBase
each = iter
open_file = open


def sleep(seconds: float) -> None:
    time.sleep(seconds)  # Looked up now, because gevent may have patched it since the import.


def opener(method: _T) -> _T:
    return method


def outcome(returned: Any) -> Any:
    """The result of a caller's function."""
    if inspect.iscoroutine(returned):
        returned.close()
        raise InvalidArgument("an async function needs AsyncClient")
    return returned


def blocking(function: Callable[..., Any], *arguments: object) -> Any:
    """Call a function that may wait for a disk."""
    return outcome(function(*arguments))


def start(work: Callable[[], Any], *, daemon: bool = False) -> Job:
    """Run in the background. The process waits for it before it exits, unless it is a daemon."""
    job = threading.Thread(target=contextvars.copy_context().run, args=[work], name="warmside", daemon=daemon)
    job.start()
    return job


start_in_thread = start


def let_loop_end() -> None:
    pass


def when_done(job: Job, callback: Callable[[], object]) -> None:
    pass


def was_interrupted(job: Job) -> bool:
    return False


def is_done(job: Job) -> bool:
    return not job.is_alive()


def finish(job: Job) -> None:
    if job is not threading.current_thread():
        job.join()
