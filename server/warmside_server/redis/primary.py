"""Connections to Redis, each checked to lead to the primary that the epoch is bound to."""

import asyncio
import hashlib
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from redis import exceptions
from redis.asyncio import BlockingConnectionPool
from redis.asyncio.connection import AbstractConnection
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff

from warmside.errors import InvalidArgument, LimitReached, OutcomeUnknown, Unavailable
from warmside.wire.clock import now
from warmside_server.store import TIMEOUT_SECONDS, StoreClock, location

_CONNECTIONS = 32
_CLOSE_SECONDS = 0.2
_OLDEST_MAJOR_VERSION = 7
_FAILURES = (exceptions.RedisError, OSError)


@dataclass(frozen=True)
class Script:
    source: str

    @cached_property
    def sha(self) -> str:
        return hashlib.sha1(self.source.encode(), usedforsecurity=False).hexdigest()


async def _ask(connection: AbstractConnection, *command: Any) -> Any:
    await connection.send_command(*command)
    return await connection.read_response()


class Primary:
    """A pool of connections to one run of one Redis primary, or to any if `identity` is None."""

    def __init__(self, url: str, identity: str | None) -> None:
        self.identity = identity
        try:
            self.name = f"Redis at {location(url)}"
            self._pool = BlockingConnectionPool.from_url(
                url,
                max_connections=_CONNECTIONS,
                timeout=None,
                protocol=2,
                socket_timeout=None,
                retry=Retry(NoBackoff(), 0),  # A script that is sent again might run twice.
                redis_connect_func=self._greet,
            )
            self._pool.make_connection()
        except (TypeError, ValueError):
            raise InvalidArgument(
                "--redis takes a URL like redis://:password@host:6379/0, with redis-py's options only"
            ) from None

    async def close(self) -> None:
        with suppress(*_FAILURES):
            async with asyncio.timeout(_CLOSE_SECONDS):  # A frozen Redis never takes what is left to send.
                await self._pool.disconnect()

    async def command(self, *command: Any, writing: bool = False) -> Any:
        sent = False
        try:
            async with asyncio.timeout(TIMEOUT_SECONDS):
                connection = await self._pool.get_connection()
                try:
                    sent = True
                    return await _ask(connection, *command)
                finally:
                    await self._pool.release(connection)
        except exceptions.NoScriptError:
            raise
        except exceptions.AuthenticationError:
            raise InvalidArgument(f"{self.name} refuses the password") from None
        except exceptions.OutOfMemoryError:
            raise LimitReached(f"{self.name} is full, and its policy evicts nothing") from None
        except _FAILURES as error:
            reason = f"{self.name} is unavailable: {str(error) or 'no answer in time'}"
            unknown = writing and sent and not isinstance(error, exceptions.ReadOnlyError)
            raise (OutcomeUnknown if unknown else Unavailable)(reason) from None

    async def run(self, script: Script, key: bytes, *arguments: Any, writing: bool = False) -> Any:
        try:
            return await self.command("EVALSHA", script.sha, 1, key, *arguments, writing=writing)
        except exceptions.NoScriptError:
            return await self.command("EVAL", script.source, 1, key, *arguments, writing=writing)

    async def _greet(self, connection: AbstractConnection) -> None:
        await connection.on_connect()
        if self.identity is None:
            return
        if _identity(_fields(await _ask(connection, "INFO", "server", "replication"))) != self.identity:
            raise exceptions.ConnectionError("it has restarted or failed over, and a new epoch is due")


class Redis:
    """Whatever is behind the URL at the moment."""

    def __init__(self, url: str) -> None:
        self._url = url
        self._anyone = Primary(url, None)
        self.name = self._anyone.name
        self.clock = StoreClock()

    async def identify(self) -> str:
        """Names this run of this primary. Any other may lack writes that were acknowledged."""
        sent = now()
        try:
            info = _fields(await self._anyone.command("INFO", "server", "replication"))
        except Unavailable:
            await self._anyone.close()
            raise
        if "server_time_usec" not in info or int(info["redis_version"].split(".")[0]) < _OLDEST_MAJOR_VERSION:
            raise InvalidArgument(f"{self.name} is too old: Warmside needs Redis 7.0 or later, or Valkey")
        if info["role"] != "master":
            raise Unavailable(f"{self.name} is a replica, not a primary")
        self.clock.observe(int(info["server_time_usec"]) / 1e6, sent, now())
        return _identity(info)

    def primary(self, identity: str) -> Primary:
        return Primary(self._url, identity)

    async def aclose(self) -> None:
        await self._anyone.close()


def _fields(info: bytes) -> dict[str, str]:
    lines = (line.partition(":") for line in info.decode(errors="replace").splitlines())
    return {name: value for name, _, value in lines}


def _identity(info: dict[str, str]) -> str:
    return f"{info['run_id']}/{info['master_replid']}"
