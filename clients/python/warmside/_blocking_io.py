"""All that the sync client does differently from the async one. Its twin is `_asyncio_io`."""

import io
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import grpc

from warmside import _forks
from warmside.wire.address import CHANNEL_OPTIONS

Channel = grpc.Channel
FileBase = io.BufferedIOBase
sleep = time.sleep
gate = _forks.gate


def open_channel(target: str) -> Channel:
    return grpc.insecure_channel(target, CHANNEL_OPTIONS)


def scope() -> object:
    """Calls in one scope share a channel. All threads are in the same one."""
    return None


def has_ended(scope: Any) -> bool:
    return False


def read(stream: Any) -> Any:
    """The stream's next message, or None at its end."""
    return next(stream, None)


@contextmanager
def alarm(seconds: float, action: Callable[[], object]) -> Iterator[None]:
    """Run `action` if the block takes longer than `seconds`."""
    timer = threading.Timer(seconds, action)
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
