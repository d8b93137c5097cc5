"""A pool of connections. asyncpg's own spends a task and a timer on each use, which costs as much as a query."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable
from typing import Any

from warmside.wire.clock import now

Connection = Any

_MAX_IDLE_SECONDS = 300
"""A firewall may have silently dropped a connection that has been idle for longer."""


class Pool:
    def __init__(self, connect: Callable[[], Awaitable[Connection]], size: int) -> None:
        self._connect = connect
        self._places = asyncio.Semaphore(size)
        self._idle: deque[tuple[float, Connection]] = deque()
        self._busy: set[Connection] = set()
        self._is_closed = False

    async def acquire(self) -> Connection:
        await self._places.acquire()
        try:
            if self._is_closed:
                raise ConnectionAbortedError("the server is stopping")
            connection = self._take_idle() or await self._connect()
        except BaseException:
            self._places.release()
            raise
        self._busy.add(connection)
        return connection

    def release(self, connection: Connection) -> None:
        self._busy.discard(connection)
        self._places.release()
        if self._is_closed or connection.is_closed() or connection.is_in_transaction():
            connection.terminate()
        else:
            self._idle.append((now(), connection))

    def close(self) -> None:
        self._is_closed = True
        for connection in (*self._busy, *(idle for _, idle in self._idle)):
            connection.terminate()

    def _take_idle(self) -> Connection | None:
        idle, oldest = self._idle, now() - _MAX_IDLE_SECONDS
        while idle and idle[0][0] < oldest:
            idle.popleft()[1].terminate()
        while idle:
            if not (connection := idle.pop()[1]).is_closed():
                return connection
        return None
