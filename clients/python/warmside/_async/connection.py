"""Channels, deadlines and retries."""

import random
from collections.abc import Callable, Iterator
from typing import Any

import grpc

from warmside import _asyncio_io as io
from warmside import _forks
from warmside.errors import OutcomeUnknown, Unavailable
from warmside.v1 import files_pb2_grpc, namespaces_pb2_grpc, values_pb2_grpc
from warmside.v1.values_pb2 import GetManyRequest
from warmside.wire import status
from warmside.wire.address import Address
from warmside.wire.clock import now

RETRY_DELAYS = (0.2, 0.4, 0.8)

_inherited: list[object] = []
"""A parent's channels. Even closing them would touch connections that the parent still uses."""


class AsyncStubs:
    def __init__(self, target: str) -> None:
        self.channel = io.open_channel(target)
        self.values = values_pb2_grpc.ValueServiceStub(self.channel)
        self.namespaces = namespaces_pb2_grpc.NamespaceServiceStub(self.channel)
        self.files = files_pb2_grpc.FileServiceStub(self.channel)
        self.has_answered = False


def pauses(deadline: float) -> Iterator[float]:
    """The waits between attempts, as long as there is time for another."""
    for delay in RETRY_DELAYS:
        pause = delay * random.uniform(0.8, 1.2)
        if now() + pause < deadline:
            yield pause


class AsyncConnection:
    def __init__(self, address: Address, timeout: float) -> None:
        self.address = address
        self.timeout = timeout
        self._stubs: dict[object, AsyncStubs] = {}
        _forks.watch(self)

    @property
    def stubs(self) -> AsyncStubs:
        """Opened on first use, in each process and scope."""
        _forks.notice_fork()
        scope = io.scope()
        stubs = self._stubs.get(scope)
        if stubs is None:
            for ended in filter(io.has_ended, list(self._stubs)):
                self._stubs.pop(ended, None)
            with io.gate:
                stubs = self._stubs.setdefault(scope, AsyncStubs(self.address.target))
        return stubs

    def after_fork(self) -> None:
        _inherited.append(self._stubs)
        self._stubs = {}

    async def close(self) -> None:
        _forks.notice_fork()
        if stubs := self._stubs.pop(io.scope(), None):
            await stubs.channel.close()

    async def read(self, method: Callable[..., Any], request: object) -> Any:
        """Make a call that is harmless to repeat."""
        return await self._retry(method, request, writing=False)

    async def write(self, method: Callable[..., Any], request: object) -> Any:
        """Make a call that is repeated only while it is known not to have been applied."""
        return await self._retry(method, request, writing=True)

    def translate(self, error: grpc.RpcError, *, writing: bool = False) -> Exception:
        return status.from_rpc(error, f"Warmside at {self.address.name}", writing=writing)

    async def _retry(self, method: Callable[..., Any], request: object, *, writing: bool) -> Any:
        deadline = now() + self.timeout
        waits = pauses(deadline)
        while True:
            stubs = self.stubs
            try:
                if writing and not stubs.has_answered:
                    # gRPC does not say whether a failed call was ever sent. So an empty read goes first,
                    # and finds out for certain that nobody is there.
                    await self._attempt(stubs, stubs.values.GetMany, GetManyRequest(), deadline, False)
                return await self._attempt(stubs, method, request, deadline, writing)
            except Unavailable as error:
                pause = next(waits, None)
                if pause is None or isinstance(error, OutcomeUnknown):
                    raise
            await io.sleep(pause)

    async def _attempt(
        self, stubs: AsyncStubs, method: Callable[..., Any], request: object, deadline: float, writing: bool
    ) -> Any:
        try:
            with io.gate:
                # A write waits, unsent, for a sidecar that is restarting.
                response = await method(request, timeout=deadline - now(), wait_for_ready=writing)
        except grpc.RpcError as error:
            stubs.has_answered = False
            raise self.translate(error, writing=writing) from None
        stubs.has_answered = True
        return response
