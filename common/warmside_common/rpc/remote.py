"""Calls to a server, on a connection of their own so that they never delay a heartbeat or an invalidation."""

import asyncio
from collections.abc import AsyncGenerator, Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import grpc

from warmside.errors import Error, OutcomeUnknown, Unavailable
from warmside.v1.compute_pb2_grpc import ComputeServiceStub
from warmside.v1.events_pb2_grpc import EventServiceStub
from warmside.v1.files_pb2 import ReadRequest
from warmside.v1.files_pb2_grpc import FileServiceStub
from warmside.v1.link_pb2_grpc import LinkServiceStub
from warmside.v1.media_link_pb2_grpc import MediaLinkServiceStub
from warmside.v1.slots_pb2_grpc import SlotServiceStub
from warmside.v1.status_pb2_grpc import StatusServiceStub
from warmside.v1.values_pb2_grpc import ValueServiceStub
from warmside.wire import pieces, status
from warmside.wire.credentials import Credentials

_CALL_SECONDS = 120.0


class Remote:
    """Its owner closes it when the server is taken for dead, which ends all calls."""

    def __init__(self, address: str, credentials: Credentials) -> None:
        self.name = f"the server at {address}"
        self.address = address
        self._credentials = credentials
        self._former_channel: Any = None
        self._is_closed = False
        self._open()

    def _open(self) -> None:
        files, channel = self._credentials.state(), self._credentials.channel(self.address)
        self._files_read, self.channel = files, channel
        self.bulk = LinkServiceStub(channel)
        self.media = MediaLinkServiceStub(channel)
        self.values = ValueServiceStub(channel)
        self.compute = ComputeServiceStub(channel)
        self.files = FileServiceStub(channel)
        self.read_file = channel.unary_stream(pieces.READ_METHOD, ReadRequest.SerializeToString, pieces.unpack)
        self.slots = SlotServiceStub(channel)
        self.events = EventServiceStub(channel)
        self.status = StatusServiceStub(channel)

    async def hang_up(self, grace: float | None = None) -> None:
        self._is_closed = True
        for channel in filter(None, (self.channel, self._former_channel)):
            await channel.close(grace)

    async def call(
        self,
        method: Callable[..., Any],
        request: object,
        *,
        writing: bool = False,
        timeout: float | None = _CALL_SECONDS,
    ) -> Any:
        with self._translating(writing):
            return await method(request, timeout=timeout)

    async def stream(
        self, method: Callable[..., Any], request: object, patience: float | None = None, *, writing: bool = False
    ) -> AsyncGenerator[Any, None]:
        """`patience` bounds the wait for each message, whatever time the consumer takes."""
        with self._translating(writing=False):
            call = method(request)
        try:
            while True:
                with self._translating(writing):
                    async with asyncio.timeout(patience):
                        message = await call.read()
                if message is grpc.aio.EOF:
                    return
                yield message
        finally:
            call.cancel()

    def lost(self, writing: bool) -> Error:
        return (OutcomeUnknown if writing else Unavailable)(f"{self.name} did not answer")

    @contextmanager
    def _translating(self, writing: bool) -> Iterator[None]:
        try:
            yield
        except grpc.RpcError as error:
            # A channel reconnects with the certificate that it was made with.
            if (
                error.code() == grpc.StatusCode.UNAVAILABLE
                and not self._is_closed
                and self._credentials.state() != self._files_read
            ):
                self._former_channel = self.channel
                with suppress(Error):
                    self._open()
            raise status.from_rpc(error, self.name, writing=writing) from None
        except (TimeoutError, grpc.aio.UsageError):
            raise self.lost(writing=False) from None
        except asyncio.CancelledError:
            # Closing the channel cancels its calls, which gRPC makes look like a cancelled task.
            if (task := asyncio.current_task()) and task.cancelling():
                raise
            raise self.lost(writing) from None
