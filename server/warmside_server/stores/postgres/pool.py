"""A pool of connections.

asyncpg's own spends a task and a timer on each use, which costs as much as a query. It also does not bound the attempts
to connect that callers give up.
"""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable
from typing import Any

from warmside.wire.clock import now
from warmside_common.admission import Queue
from warmside_server.stores.base import TIMEOUT_SECONDS, TRUSTED_IDLE_SECONDS

_MAX_IDLE_SECONDS = 300
_ECHO_SECONDS = 0.5


class Pool:
    def __init__(self, connect: Callable[[], Awaitable[Any]], places: Queue) -> None:
        self._connect = connect
        self._places = places
        self._idle: deque[tuple[float, Any]] = deque()
        self._busy: set[Any] = set()
        self._abandoned: set[asyncio.Future[Any]] = set()
        self._is_closed = False

    async def acquire(self, seconds: float) -> Any:
        await self._places.acquire(seconds)
        if self._is_closed:
            self._places.release()
            raise ConnectionAbortedError("the server is stopping")
        connection = await self._take_live() or await self._open()
        self._busy.add(connection)
        return connection

    def release(self, connection: Any) -> None:
        self._busy.discard(connection)
        self._places.release(has_finished=not connection.is_closed())
        if self._is_closed or connection.is_closed() or connection.is_in_transaction():
            connection.terminate()
        else:
            self._idle.append((now(), connection))

    def drop_idle(self, until: float) -> None:
        """Close the connections that have been idle since that time or before."""
        while self._idle and self._idle[0][0] <= until:
            self._idle.popleft()[1].terminate()

    def close(self) -> None:
        self._is_closed = True
        for attempt in self._abandoned:
            attempt.cancel()
        for connection in (*self._busy, *(idle for _, idle in self._idle)):
            connection.terminate()

    async def _open(self) -> Any:
        """Unless it returns, the caller's place is given back.

        An attempt that its caller gives up keeps the place for its full time. Otherwise each call that waited until
        just before its deadline would make one, and together they would use up the connections of a silent Postgres.
        """
        attempt, until = asyncio.ensure_future(self._connect()), now() + TIMEOUT_SECONDS
        try:
            await asyncio.wait([attempt])
        except asyncio.CancelledError:
            self._abandoned.add(attempt)
            attempt.add_done_callback(self._settle_abandoned)
            asyncio.get_running_loop().call_later(0 if self._is_closed else until - now(), attempt.cancel)
            raise
        try:
            return attempt.result()
        except BaseException:
            self._places.release()
            raise

    def _settle_abandoned(self, attempt: asyncio.Future[Any]) -> None:
        self._abandoned.remove(attempt)
        if attempt.cancelled() or attempt.exception():
            self._places.release()
        else:
            self.release(attempt.result())

    async def _take_live(self) -> Any | None:
        """An idle connection, if one still works. A cancelled caller's place is given back."""
        rested_since, connection = self._take_idle()
        if connection is None or now() < rested_since + TRUSTED_IDLE_SECONDS:
            return connection
        try:
            async with asyncio.timeout(_ECHO_SECONDS):
                await connection.execute("SELECT")
        except BaseException as error:
            connection.terminate()
            if not isinstance(error, Exception):
                self._places.release()
                raise
            self.drop_idle(rested_since)
            return None
        return connection

    def _take_idle(self) -> tuple[float, Any | None]:
        self.drop_idle(now() - _MAX_IDLE_SECONDS)
        while self._idle:
            if not (idle := self._idle.pop())[1].is_closed():
                return idle
        return 0.0, None
