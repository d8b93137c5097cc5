"""All that the async client does differently from the sync one. Its twin is `_blocking_io`."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, TypeVar

import grpc

from warmside.wire.address import CHANNEL_OPTIONS

Channel = grpc.aio.Channel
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


def open_channel(target: str) -> Channel:
    return grpc.aio.insecure_channel(target, CHANNEL_OPTIONS)


def scope() -> object:
    """Calls in one scope share a channel. A channel is bound to its event loop."""
    return asyncio.get_running_loop()


def has_ended(scope: Any) -> bool:
    return bool(scope.is_closed())


async def read(stream: Any) -> Any:
    """The stream's next message, or None at its end."""
    try:
        message = await stream.read()
    except asyncio.CancelledError:
        # gRPC raises this as well when the call, and not the task, was cancelled.
        task = asyncio.current_task()
        if not stream.cancelled() or getattr(task, "cancelling", lambda: True)():
            raise
        empty = grpc.aio.Metadata()
        raise grpc.aio.AioRpcError(grpc.StatusCode.CANCELLED, empty, empty, "no answer in time") from None
    return None if message is grpc.aio.EOF else message


@contextmanager
def alarm(seconds: float, action: Callable[[], object]) -> Iterator[None]:
    """Run `action` if the block takes longer than `seconds`."""
    timer = asyncio.get_running_loop().call_later(seconds, action)
    try:
        yield
    finally:
        timer.cancel()
