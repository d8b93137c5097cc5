"""Calls to a server, on connections of their own so that they never delay a heartbeat or an invalidation."""

import asyncio
import math
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable
from contextlib import aclosing

from warmside.errors import Error, OutcomeUnknown, Unavailable
from warmside.v1.files_pb2 import ReadRequest, ReadResponse
from warmside.wire import status
from warmside.wire.address import Address
from warmside.wire.clock import now
from warmside.wire.credentials import Credentials
from warmside.wire.method import Duplex, Request, Response, Streaming, Unary
from warmside.wire.status import Code, RpcError
from warmside.wire.transport.aio import Channel, Stream
from warmside.wire.transport.endpoint import Endpoint
from warmside_common.rpc.block_channel import BlockChannel

_CALL_SECONDS = 120.0
_CONNECT_SECONDS = 20.0


class Remote:
    """Its owner closes it when the server is considered dead, which ends all calls."""

    def __init__(self, address: str, credentials: Credentials, ip: str | None = None) -> None:
        """With an `ip`, every connection goes there, and the address's name serves only for TLS."""
        self.name = f"the server at {address}" + (f" ({ip})" if ip else "")
        self.address = address
        self.endpoint = Endpoint(Address(address, None), credentials, ip=ip)
        self._channel = Channel(self.endpoint)
        self._blocks = BlockChannel(address, credentials, ip)
        self._calls = 0
        self._is_closed = False

    async def aclose(self, grace: float = 0) -> None:
        """Waits up to `grace` seconds for unary calls and uploads in flight."""
        self._is_closed, until = True, now() + grace
        try:
            while self._calls and now() < until:  # noqa: ASYNC110 - it is rare, and calls should not pay for an event
                await asyncio.sleep(0.01)
        finally:
            await self._channel.aclose()
            await self._blocks.close()

    async def call(
        self,
        method: Unary[Request, Response],
        request: Request,
        *,
        writing: bool = False,
        timeout: float | None = _CALL_SECONDS,
    ) -> Response:
        self._check_open()
        self._calls += 1
        try:
            return await self._channel.unary(method, request, math.inf if timeout is None else now() + timeout)
        except RpcError as error:
            raise self._translate(error, writing) from None
        finally:
            self._calls -= 1

    async def stream(self, method: Streaming[Request, Response], request: Request) -> AsyncGenerator[Response, None]:
        call = await self._open(method, request)
        try:
            while (message := await self._result(call.read(), writing=False)) is not None:
                yield message
        finally:
            call.cancel()

    async def duplex(
        self, method: Duplex[Request, Response], requests: AsyncIterator[Request], *, writing: bool
    ) -> AsyncGenerator[Response, None]:
        call = await self._open(method, None)
        sender = asyncio.create_task(_send_all(call, requests))
        self._calls += 1
        try:
            while (message := await self._result(call.read(), writing=writing)) is not None:
                yield message
        except Error as error:
            raise (sender.done() and not sender.cancelled() and sender.result()) or error from None
        finally:
            self._calls -= 1
            sender.cancel()
            call.cancel()

    async def read_file(
        self, request: ReadRequest, timeout: float
    ) -> AsyncGenerator[tuple[memoryview, ReadResponse], None]:
        """`timeout` limits the wait for each piece. The consumer's own time does not count."""
        self._check_open()
        try:
            async with aclosing(self._blocks.read(request, timeout)) as pieces:
                async for piece in pieces:
                    yield piece
        except RpcError as error:
            raise self._translate(error, writing=False) from None

    def lost(self, writing: bool) -> Error:
        return (OutcomeUnknown if writing else Unavailable)(f"{self.name} did not answer")

    async def _open(
        self, method: Streaming[Request, Response] | Duplex[Request, Response], request: Request | None
    ) -> Stream[Request, Response]:
        self._check_open()
        opening = self._channel.stream(method, request, connect_by=now() + _CONNECT_SECONDS)
        return await self._result(opening, writing=False)

    async def _result(self, step: Awaitable[Response], *, writing: bool) -> Response:
        try:
            return await step
        except RpcError as error:
            raise self._translate(error, writing) from None

    def _check_open(self) -> None:
        if self._is_closed:
            raise self.lost(writing=False)

    def _translate(self, error: RpcError, writing: bool) -> Error:
        if error.code == Code.CANCELLED:
            return self.lost(writing and error.sent)
        return status.from_rpc(error, self.name, writing=writing)


async def _send_all(call: Stream[Request, Response], requests: AsyncIterator[Request]) -> Exception | None:
    """Returns the exception that the iterator of requests raised, if any."""
    try:
        async for request in requests:
            await call.send(request)
    except Exception as error:
        call.cancel()
        return error
    call.end_requests()
    return None
