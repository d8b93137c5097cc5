"""One pipelined connection to Redis. redis-py reads the URL, and hiredis the replies."""

import asyncio
import socket
import ssl
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, cast

import hiredis


class Command:
    __slots__ = ("connection", "packed", "reply", "was_sent")

    def __init__(self, arguments: tuple[Any, ...]) -> None:
        self.packed: bytes = hiredis.pack_command(arguments)
        self.reply: asyncio.Future[Any] = asyncio.Future()
        """Errors are results here: Redis's ReplyError, or an OSError."""
        self.connection: RedisConnection | None = None
        """Set while the command waits for its reply."""
        self.was_sent = False

    def finish(self, reply: object) -> None:
        self.connection = None
        if not self.reply.done():
            self.reply.set_result(reply)


class RedisConnection(asyncio.Protocol):
    def __init__(self) -> None:
        self.is_closed = False
        self.on_free: Callable[[RedisConnection], object] = lambda connection: None
        """Called when every command has its reply, and when it closes."""
        self._reader = hiredis.Reader()
        self._waiting: deque[Command] = deque()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def send(self, commands: Sequence[Command]) -> None:
        self._waiting += commands
        if self.is_closed or self._transport.is_closing():
            self.close(ConnectionResetError("it has closed the connection"))
            return
        for command in commands:
            command.connection, command.was_sent = self, True
        self._transport.write(b"".join([command.packed for command in commands]))

    async def ask(self, *arguments: Any) -> Any:
        self.send([command := Command(arguments)])
        if isinstance(reply := await command.reply, Exception):
            raise reply
        return reply

    def data_received(self, data: bytes) -> None:
        self._reader.feed(data)
        try:
            while self._waiting and (reply := self._reader.gets()) is not False:
                self._waiting.popleft().finish(reply)
        except hiredis.ProtocolError:
            self.close(ConnectionError("it does not answer as Redis does"))
        if self._waiting or self.is_closed:
            return
        if self._reader.has_data():
            self.close(ConnectionError("it sent a reply without a request"))
        else:
            self.on_free(self)

    def connection_lost(self, error: Exception | None) -> None:
        self.close(error if isinstance(error, OSError) else ConnectionResetError("it has closed the connection"))

    def close(self, error: OSError) -> None:
        while self._waiting:
            self._waiting.popleft().finish(error)
        if not self.is_closed:
            self.is_closed = True
            self._transport.abort()
            self.on_free(self)


class UnusableTlsFile(OSError):
    pass


def _tls_context(settings: Any) -> ssl.SSLContext | None:
    try:
        return settings.ssl_context.get() if hasattr(settings, "ssl_context") else None
    except OSError as error:
        raise UnusableTlsFile(f"a TLS file of --redis is unusable: {error.strerror}") from None


async def connect(settings: Any) -> RedisConnection:
    """Connect with the settings of an unopened redis-py connection. Raises OSError or ReplyError."""
    loop = asyncio.get_running_loop()
    async with asyncio.timeout(settings.socket_connect_timeout):
        if path := getattr(settings, "path", None):
            _, connection = await loop.create_unix_connection(RedisConnection, path)
        else:
            tls = _tls_context(settings)
            transport, connection = await loop.create_connection(RedisConnection, settings.host, settings.port, ssl=tls)
            if settings.socket_keepalive:
                raw = transport.get_extra_info("socket")
                raw.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
                for option, value in settings.socket_keepalive_options.items():
                    raw.setsockopt(socket.IPPROTO_TCP, option, value)
    try:
        if settings.username or settings.password:
            await connection.ask("AUTH", *([settings.username] if settings.username else []), settings.password or "")
        if settings.client_name:
            await connection.ask("CLIENT", "SETNAME", settings.client_name)
        if settings.db:
            await connection.ask("SELECT", settings.db)
    except BaseException:
        connection.close(ConnectionAbortedError())
        raise
    return connection
