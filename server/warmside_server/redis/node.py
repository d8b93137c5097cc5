"""Connections to one Redis process, each checked to lead to a primary that the epoch is bound to."""

import asyncio
from collections.abc import Collection
from contextlib import suppress
from typing import Any

import hiredis
from redis import exceptions
from redis.asyncio import ConnectionPool
from redis.asyncio.connection import AbstractConnection
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff

from warmside.errors import InvalidArgument, LimitReached, OutcomeUnknown, Unavailable
from warmside_common.bounds import Bound
from warmside_server.store import MOST_CALLS_AT_ONCE, TIMEOUT_SECONDS, StoreOverloaded, location

URL_HELP = (
    "--redis takes a URL like redis://:password@host:6379/0, redis+sentinel://:password@host:26379,host:26379/NAME or "
    "redis+cluster://:password@host:6379,host:6379, with redis-py's options only, and percent-encoded passwords"
)
INFO = ("INFO", "server", "replication")

_CONNECTIONS = 32
_CLOSE_SECONDS = 0.2
_FAILURES = (exceptions.RedisError, OSError)
# An ASK is not followed: a script needs all of its namespace, which during a move neither node has.
_REFUSALS = (
    exceptions.ReadOnlyError,
    exceptions.BusyLoadingError,
    exceptions.AskError,
    exceptions.TryAgainError,
    exceptions.ClusterDownError,
)


def fields(info: bytes) -> dict[str, str]:
    lines = (line.partition(":") for line in info.decode(errors="replace").splitlines())
    return {name: value for name, _, value in lines}


def identity_of(info: dict[str, str]) -> str:
    """Names this run of this primary. Any other may lack writes that were acknowledged."""
    return f"{info['run_id']}/{info.get('master_replid')}"


async def _ask(connection: AbstractConnection, *command: Any) -> Any:
    await connection.send_packed_command(hiredis.pack_command(command), check_health=False)
    return await connection.read_response()


class Node:
    def __init__(self, url: str, identities: Collection[str] | None = None) -> None:
        """With no `identities`, whatever answers at the URL will do."""
        self._identities = identities
        try:
            self.name = f"Redis at {location(url)}"
            self._pool = ConnectionPool.from_url(
                url,
                protocol=2,
                socket_timeout=None,
                retry=Retry(NoBackoff(), 0),  # A script that is sent again might run twice.
                redis_connect_func=self._greet,
            )
            self._pool.connection_kwargs.pop("timeout", None)  # A URL may have it, for a pool that blocks.
            self._connections: list[AbstractConnection] = [self._pool.make_connection()]
        except (TypeError, ValueError, exceptions.RedisError):
            raise InvalidArgument(URL_HELP) from None
        # The pool's own lending costs as much as a command, so it only makes and mends connections.
        self._idle = list(self._connections)
        self._turns = asyncio.Semaphore(_CONNECTIONS)
        self._calls = Bound(MOST_CALLS_AT_ONCE, f"calls to {self.name}", StoreOverloaded)

    async def close(self) -> None:
        """Later commands connect again."""
        with suppress(*_FAILURES):
            async with asyncio.timeout(_CLOSE_SECONDS):  # A frozen Redis never takes what is left to send.
                await asyncio.gather(*(each.disconnect() for each in self._connections), return_exceptions=True)

    async def command(self, *command: Any, writing: bool = False, seconds: float = TIMEOUT_SECONDS) -> Any:
        sent = False
        try:
            with self._calls:
                async with asyncio.timeout(seconds), self._turns:
                    connection = self._idle.pop() if self._idle else self._add_connection()
                    try:
                        await self._make_ready(connection)
                        sent = True
                        return await _ask(connection, *command)
                    finally:
                        self._idle.append(connection)
        except exceptions.NoScriptError:
            raise
        except exceptions.AuthenticationError:
            raise InvalidArgument(f"{self.name} refuses the password") from None
        except exceptions.OutOfMemoryError:
            raise LimitReached(f"{self.name} is full, and its policy evicts nothing") from None
        except _FAILURES as error:
            cause = "the keys are moving to another node" if isinstance(error, exceptions.AskError) else str(error)
            unknown = writing and sent and not isinstance(error, _REFUSALS)
            reason = f"{self.name} is unavailable: {cause or 'no answer in time'}"
            raise (OutcomeUnknown if unknown else Unavailable)(reason) from None

    def _add_connection(self) -> AbstractConnection:
        self._connections.append(self._pool.make_connection())
        return self._connections[-1]

    async def _make_ready(self, connection: AbstractConnection) -> None:
        with suppress(*_FAILURES):
            if connection.is_connected and not await connection.can_read():
                return
        try:
            await self._pool.ensure_connection(connection)
        except BaseException:
            await connection.disconnect(nowait=True)  # It may be connected, and not yet known to be the right Redis.
            raise

    async def _greet(self, connection: AbstractConnection) -> None:
        await connection.on_connect()
        if self._identities is not None and identity_of(fields(await _ask(connection, *INFO))) not in self._identities:
            raise exceptions.ConnectionError("it has restarted or failed over, and a new epoch is due")
