"""Serves a router on a Unix socket, with the light transport. It never listens on a network, because ngh2 is young."""

import asyncio
import socket
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path

from warmside.errors import InvalidArgument
from warmside.wire.clock import now
from warmside_common.process.accepting import accepting
from warmside_common.rpc.grpcio_listener import STOP_GRACE_SECONDS
from warmside_common.rpc.light_connection import STALL_CHECK_SECONDS, CallerConnection, Shared
from warmside_common.rpc.router import Router

_BACKLOG = 4096
_POLL_SECONDS = 0.005


@asynccontextmanager
async def serving_light(router: Router, path: Path) -> AsyncIterator[None]:
    shared = Shared(router)
    with _bound(path) as listening:
        shared.tasks.repeat(shared.end_stalled_calls, STALL_CHECK_SECONDS)
        try:
            async with accepting(listening, lambda _: CallerConnection(shared)):
                yield
        finally:
            await _stop(shared)


@contextmanager
def _bound(path: Path) -> Iterator[socket.socket]:
    """Replaces an existing socket. This process owns the folder, so that socket belonged to a dead one."""
    with socket.socket(socket.AF_UNIX) as listening:
        try:
            path.unlink(missing_ok=True)
            listening.bind(str(path.absolute()))
            listening.listen(_BACKLOG)
        except OSError as error:
            raise InvalidArgument(f"cannot listen on {path}: {error.strerror}") from None
        try:
            yield listening
        finally:
            path.unlink(missing_ok=True)


async def _stop(shared: Shared) -> None:
    for connection in list(shared.connections):
        connection.go_away()
    deadline = now() + STOP_GRACE_SECONDS
    while shared.calls_at_work and now() < deadline:  # noqa: ASYNC110 - an event would cost something in each call
        await asyncio.sleep(_POLL_SECONDS)
    for connection in list(shared.connections):
        connection.close()
    await shared.tasks.cancel()
