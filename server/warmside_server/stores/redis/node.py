"""Sends commands to one Redis process. Each connection is checked to lead to a primary of the current epoch.

The commands of one loop iteration form a batch, which is pipelined on a connection of its own. So they share system
calls, and none waits behind an earlier batch that is stuck. Nothing is ever sent twice, because a script that is sent
again might run twice.
"""

import asyncio
import re
import ssl
from collections import deque
from collections.abc import Awaitable, Callable
from typing import Any
from urllib.parse import parse_qsl

import hiredis
from redis import exceptions
from redis.asyncio import ConnectionPool
from redis.asyncio.connection import to_bool

from warmside.errors import Error, InvalidArgument, LimitReached, OutcomeUnknown, Unavailable
from warmside.wire.clock import now
from warmside.wire.limits import MIB
from warmside.wire.transport.deadlines import Deadlines
from warmside_common.admission import Bound
from warmside_common.tasks import Tasks
from warmside_server.stores.base import (
    MAX_CONCURRENT_CALLS,
    TIMEOUT_SECONDS,
    TRUSTED_IDLE_SECONDS,
    Misconfigured,
    StoreOverloaded,
    location,
)
from warmside_server.stores.redis.connection import Command, RedisConnection, UnusableTlsFile, connect

URL_HELP = (
    "--redis takes a URL like redis://:password@host:6379/0, redis+sentinel://:password@host:26379,host:26379/NAME or "
    "redis+cluster://:password@host:6379,host:6379, with redis-py's options only, and percent-encoded passwords"
)
INFO = ("INFO", "server", "replication", "stats", "memory")

_MAX_CONNECTIONS = 32
_MAX_BATCH_COMMANDS, _MAX_BATCH_BYTES = 256, MIB
# Redirections are not followed. A script needs its whole namespace, and during a move neither node has that.
_REDIRECTIONS = ("ASK", "MOVED")
_REFUSALS = (*_REDIRECTIONS, "READONLY", "LOADING", "TRYAGAIN", "CLUSTERDOWN", "MASTERDOWN", "BUSY")
_NO_WRITES = ("MISCONF", "NOREPLICAS")
_WRONG_DATABASE = re.compile("ERR (DB index is out of range|SELECT is not allowed|invalid DB index)")
_UNSUPPORTED_OPTIONS = ("decode_responses", "credential_provider", "ssl_validate_ocsp", "ssl_validate_ocsp_stapled")


class NoScript(Exception):
    """Redis does not know the digest, and has run nothing."""


class WritesRefused(Unavailable):
    """The primary cannot save, or has too few replicas. It has run nothing, and still answers reads."""


def fields(info: bytes) -> dict[str, str]:
    lines = (line.partition(":") for line in info.decode(errors="replace").splitlines())
    return {name: value for name, _, value in lines}


class Node:
    def __init__(
        self,
        url: str,
        admits: Callable[[RedisConnection], Awaitable[bool]] | None = None,
        trusted_idle_seconds: float = TRUSTED_IDLE_SECONDS,
    ) -> None:
        """`admits` examines each new connection. Without it, any Redis at the URL is accepted."""
        try:
            self.name = f"Redis at {location(url)}"
            _check_tls_options(url)
            pool = ConnectionPool.from_url(url, protocol=2)
            pool.connection_kwargs.pop("timeout", None)  # A URL may have this option, which only a blocking pool takes.
            self._settings = pool.make_connection()
        except InvalidArgument:
            raise
        except (TypeError, ValueError, exceptions.RedisError) as error:
            option = re.search(r"(?:keyword argument|value for) ['`](\w+)['`]", str(error))
            raise InvalidArgument(f"--redis cannot have this {option[1]}: {URL_HELP}" if option else URL_HELP) from None
        for name in _UNSUPPORTED_OPTIONS:
            if str(pool.connection_kwargs.get(name, "")).lower() not in ("", "0", "false", "no"):
                raise InvalidArgument(f"--redis has {name}, which Warmside cannot honour: remove it")
        self._admits = admits
        self._connections: set[RedisConnection] = set()
        self._trusted_idle_seconds = trusted_idle_seconds
        self._idle: dict[RedisConnection, float] = {}
        """Each with the time of its last reply. The most recent is last."""
        self._connecting = Tasks()
        self._gathering: list[Command] = []
        self._gathered_bytes = 0
        self._batches: deque[list[Command]] = deque()
        self._deadlines: Deadlines[Command] = Deadlines(self._expire)
        self._calls = Bound(MAX_CONCURRENT_CALLS, f"calls to {self.name}", StoreOverloaded)

    async def close(self) -> None:
        """Later commands connect again."""
        await self._connecting.cancel()
        for connection in list(self._connections):
            connection.close(ConnectionAbortedError("the connection was closed"))

    async def command(
        self, *arguments: Any, writing: bool = False, seconds: float = TIMEOUT_SECONDS, blocks: bool = False
    ) -> Any:
        """A command that `blocks` shares its connection with no other."""
        with self._calls:
            command, time = Command(arguments), now()
            self._drop_idle(time - self._trusted_idle_seconds)
            if self._idle and (blocks or self._calls.taken == 1):
                self._idle.popitem()[0].send((command,))
            elif blocks:
                self._dispatch([command])
            else:
                self._gather(command)
            self._deadlines.add(command, time + seconds)
            reply = await command.reply  # If this is cancelled, the deadline still frees the connection.
            self._deadlines.discard(command)
        if isinstance(reply, Exception):
            raise self._translate(reply, may_be_applied=writing and command.was_sent)
        return reply

    def _gather(self, command: Command) -> None:
        if not self._gathering:
            asyncio.get_running_loop().call_soon(self._end_batch)
        self._gathering.append(command)
        self._gathered_bytes += len(command.packed)
        if len(self._gathering) >= _MAX_BATCH_COMMANDS or self._gathered_bytes >= _MAX_BATCH_BYTES:
            self._end_batch()

    def _end_batch(self) -> None:
        batch, self._gathering, self._gathered_bytes = self._gathering, [], 0
        self._dispatch(batch)

    def _dispatch(self, batch: list[Command]) -> None:
        if not (batch := _still_wanted(batch)):
            return
        if self._idle:
            self._idle.popitem()[0].send(batch)
        elif len(self._connections) + len(self._connecting) < _MAX_CONNECTIONS:
            self._connecting.start(self._connect_for(batch)).add_done_callback(self._dispatch_waiting)
        else:
            self._batches.append(batch)

    def _dispatch_waiting(self, _: object = None) -> None:
        while self._batches and (self._idle or len(self._connections) + len(self._connecting) < _MAX_CONNECTIONS):
            self._dispatch(self._batches.popleft())

    def _on_free(self, connection: RedisConnection) -> None:
        if not connection.is_closed:
            self._idle[connection] = now()
        else:
            self._connections.discard(connection)
            self._idle.pop(connection, None)
        if self._batches:
            self._dispatch_waiting()

    def _drop_idle(self, until: float) -> None:
        """Close the connections that have been idle since that time or before."""
        while (oldest := next(iter(self._idle), None)) and self._idle[oldest] <= until:
            del self._idle[oldest]
            oldest.close(ConnectionAbortedError("the connection was closed"))

    def _expire(self, command: Command) -> None:
        if connection := command.connection:
            # A firewall forgets connections together, so each of the others would cost a call its deadline too.
            self._drop_idle(now() - TIMEOUT_SECONDS / 2)
            connection.close(TimeoutError())
        command.finish(TimeoutError())

    async def _connect_for(self, batch: list[Command]) -> None:
        failure: Exception = ConnectionAbortedError("the connection was closed")
        try:
            async with asyncio.timeout(TIMEOUT_SECONDS):
                connection = await self._checked(await connect(self._settings))
        except (OSError, ValueError, hiredis.ReplyError) as error:
            failure = error
        else:
            connection.on_free = self._on_free
            self._connections.add(connection)
            self._on_free(connection)
            self._dispatch(batch)
            batch = []
        finally:
            for command in batch:
                command.finish(failure)

    async def _checked(self, connection: RedisConnection) -> RedisConnection:
        try:
            if self._admits is None or await self._admits(connection):
                return connection
            raise ConnectionError("it has restarted or failed over, and a new epoch is due")
        except BaseException:
            connection.close(ConnectionAbortedError())
            raise

    def _translate(self, error: Exception, *, may_be_applied: bool) -> Error | NoScript:
        cause = str(error)
        code = cause.partition(" ")[0] if isinstance(error, hiredis.ReplyError) else ""
        if code == "NOSCRIPT":
            return NoScript()
        if code in ("NOAUTH", "WRONGPASS") or cause.startswith("ERR AUTH"):
            return InvalidArgument(f"{self.name} refuses the password")
        if code == "OOM":
            return LimitReached(f"{self.name} is full, and its policy evicts nothing")
        if code in _NO_WRITES:
            return WritesRefused(f"{self.name} refuses writes: {cause:.150}")
        if code == "NOPERM" and " script: " not in cause:  # Within a script, earlier commands may have run.
            return Misconfigured(f"{self.name} has an ACL that forbids Warmside's work: {cause}")
        if isinstance(error, (UnusableTlsFile, ssl.SSLCertVerificationError)) or cause.startswith("ERR No such master"):
            return Misconfigured(f"{self.name} cannot be used: {cause}")
        if _WRONG_DATABASE.match(cause):
            return Misconfigured(f"{self.name} has no database {self._settings.db}")
        cause = "the keys are moving to another node" if code in _REDIRECTIONS else cause or "no answer in time"
        kind = OutcomeUnknown if may_be_applied and code not in _REFUSALS else Unavailable
        return kind(f"{self.name} is unavailable: {cause}")


def _check_tls_options(url: str) -> None:
    """redis-py would drop these without a word, or fail only when it connects."""
    options = dict(parse_qsl(url.partition("?")[2], keep_blank_values=True))
    for name in filter(lambda name: re.fullmatch(r"(ssl|tls)\w*", name), options):
        if not url.lower().startswith("rediss:"):
            raise InvalidArgument(f"--redis has {name}, which needs rediss://")
        if not options[name]:
            raise InvalidArgument(f"--redis has an empty {name}")
    if "ssl_keyfile" in options and "ssl_certfile" not in options:
        raise InvalidArgument("--redis has ssl_keyfile, which needs ssl_certfile")
    checks_name = to_bool(options.get("ssl_check_hostname"))
    if options.get("ssl_cert_reqs") == "none" and (checks_name or any(name.startswith("ssl_ca_") for name in options)):
        raise InvalidArgument("--redis has options to check the certificate, and ssl_cert_reqs=none, which checks none")


def _still_wanted(batch: list[Command]) -> list[Command]:
    return [command for command in batch if not command.reply.done()]
