"""Reads file blocks from a server with grpcio, whose own threads do the copying and the decrypting."""

import asyncio
from collections.abc import AsyncGenerator
from typing import Any

import grpc

from warmside.errors import Error
from warmside.v1.files_pb2 import ReadRequest, ReadResponse
from warmside.wire import pieces
from warmside.wire.address import HostPort
from warmside.wire.credentials import Credentials, read_pem
from warmside.wire.limits import MAX_MESSAGE_BYTES, MIB
from warmside.wire.status import Code, RpcError
from warmside.wire.transport.keepalive import PING_SECONDS, PING_TIMEOUT_SECONDS, SILENCE_SECONDS
from warmside_common.rpc.grpcio_keepalive import keepalive_options

CHANNEL_OPTIONS = (
    ("grpc.max_receive_message_length", MAX_MESSAGE_BYTES),
    ("grpc.enable_http_proxy", 0),
    # Otherwise a new channel could be given the connection, and so the certificate, of an old one.
    ("grpc.use_local_subchannel_pool", 1),
    # gRPC's minimum. By default, a restarted peer could go unnoticed for two minutes.
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 200),
)
_KEEPALIVE_OPTIONS = (
    *keepalive_options(PING_SECONDS, PING_TIMEOUT_SECONDS),
    ("grpc.min_reconnect_backoff_ms", int(1000 * SILENCE_SECONDS)),  # This is the time for one attempt to connect.
    # gRPC would size its window by pinging while blocks arrive. On a slow network, those answers would come too late.
    ("grpc.http2.bdp_probe", 0),
    ("grpc.http2.lookahead_bytes", 16 * MIB),
    ("grpc.http2.max_frame_size", 4 * MIB),
)


class BlockChannel:
    def __init__(self, address: str, credentials: Credentials, ip: str | None) -> None:
        host, port = server = HostPort.parse(address)
        credentials, ip = credentials.toward(server, ip)
        self._address = str(HostPort(ip or host, port))
        self._tls_options = [("grpc.ssl_target_name_override", host)] if ip else []
        self._credentials = credentials
        self._channels: list[grpc.aio.Channel] = []
        """The last is the current channel. The one before it may still have calls."""
        self._files_read: object = None
        self._metadata: tuple[tuple[str, str], ...] = ()

    async def close(self) -> None:
        while self._channels:
            await self._channels.pop().close(None)

    async def read(self, request: ReadRequest, timeout: float) -> AsyncGenerator[tuple[memoryview, ReadResponse], None]:
        """Raises RpcError."""
        method = self._channel().unary_stream(pieces.READ.path, pieces.READ.encode, pieces.READ.decode)
        call: Any = method(request, metadata=self._metadata)
        try:
            while True:
                try:
                    async with asyncio.timeout(timeout):
                        message = await call.read()
                except grpc.aio.AioRpcError as error:
                    trailers = list(iter(error.trailing_metadata() or ()))
                    raise RpcError(Code(error.code().value[0]), error.details() or "", trailers) from None
                except (TimeoutError, grpc.aio.UsageError):
                    raise RpcError(Code.CANCELLED, "") from None
                except asyncio.CancelledError:
                    # Closing the channel cancels its calls, which gRPC makes look like a cancelled task.
                    if (task := asyncio.current_task()) and task.cancelling():
                        raise
                    raise RpcError(Code.CANCELLED, "") from None
                if message is grpc.aio.EOF:
                    return
                yield message
        finally:
            call.cancel()

    def _channel(self) -> grpc.aio.Channel:
        """The current channel.

        A disconnected one is replaced if its files have changed, because it keeps its old certificate.
        """
        is_up = self._channels and self._channels[-1].get_state() == grpc.ChannelConnectivity.READY
        if not is_up and (not self._channels or self._credentials.state() != self._files_read):
            try:
                self._open()
            except Error as error:  # A file is being replaced.
                raise RpcError(Code.UNAVAILABLE, str(error), sent=False) from None
        return self._channels[-1]

    def _open(self) -> None:
        files, token, tls = self._credentials.state(), self._credentials.current_token(), self._credentials.tls
        options = (*CHANNEL_OPTIONS, *_KEEPALIVE_OPTIONS)
        if tls:
            secured = grpc.ssl_channel_credentials(*(read_pem(file) if file else None for file in tls.files))
            channel = grpc.aio.secure_channel(self._address, secured, (*options, *self._tls_options))
        else:
            channel = grpc.aio.insecure_channel(self._address, options)
        self._channels = [*self._channels[-1:], channel]
        self._files_read, self._metadata = files, (("authorization", f"Bearer {token}"),) if token else ()
