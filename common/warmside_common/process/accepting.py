"""Accepts connections in batches.

A uvloop server accepts one in each turn of the loop. When the loop is busy, the last of a crowd waits for seconds.
"""

import asyncio
import logging
import socket
import ssl
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

from warmside_common.tasks import Tasks

log = logging.getLogger(__name__)

_BATCH = 64
_HANDSHAKE_SECONDS = 5
_PAUSE_SECONDS = 0.25


@asynccontextmanager
async def accepting(
    listener: socket.socket, new_protocol: Callable[[int], asyncio.Protocol], tls: ssl.SSLContext | None = None
) -> AsyncIterator[None]:
    """`new_protocol` is told how many other connections are still being set up. The listener is closed at the end."""
    loop, opening = asyncio.get_running_loop(), Tasks()
    pause: asyncio.TimerHandle | None = None

    async def set_up(connection: socket.socket, protocol: asyncio.Protocol) -> None:
        with suppress(OSError):  # The peer left, or failed its handshake.
            await loop.connect_accepted_socket(
                lambda: protocol, connection, ssl=tls, ssl_handshake_timeout=_HANDSHAKE_SECONDS if tls else None
            )

    def accept_batch() -> None:
        nonlocal pause
        try:
            for _ in range(_BATCH):
                connection, _ = listener.accept()
                opening.start(set_up(connection, new_protocol(len(opening))))
        except (BlockingIOError, ConnectionAbortedError):
            pass
        except OSError as error:
            # Without a free descriptor the listener stays readable, and the loop would spin.
            log.warning("cannot accept a connection: %s", error.strerror)
            loop.remove_reader(listener)
            pause = loop.call_later(_PAUSE_SECONDS, loop.add_reader, listener, accept_batch)

    listener.setblocking(False)
    loop.add_reader(listener, accept_batch)
    try:
        yield
    finally:
        if pause:
            pause.cancel()
        loop.remove_reader(listener)
        listener.close()
        await asyncio.sleep(0)  # A task that is cancelled before it starts would leave its socket open.
        await opening.cancel()
