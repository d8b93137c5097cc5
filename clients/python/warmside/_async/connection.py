"""Channels, deadlines and retries."""

import os
import random
from collections.abc import Iterable, Iterator
from operator import attrgetter
from typing import Any

import grpc

from warmside import _asyncio_io as io
from warmside import _forks
from warmside._async.convoys import AsyncConvoys
from warmside._doubt import Doubt
from warmside.errors import Error, InvalidArgument, OutcomeUnknown, Unavailable
from warmside.v1 import (
    compute_pb2_grpc,
    counters_pb2_grpc,
    events_pb2_grpc,
    files_pb2_grpc,
    idempotency_pb2_grpc,
    locks_pb2_grpc,
    namespaces_pb2_grpc,
    objects_pb2_grpc,
    slots_pb2_grpc,
    status_pb2_grpc,
    values_pb2_grpc,
)
from warmside.v1.files_pb2 import ReadRequest
from warmside.v1.values_pb2 import GetManyRequest, SetRequest
from warmside.wire import pieces, status
from warmside.wire.address import SOCKET_NAME, Address
from warmside.wire.clock import now
from warmside.wire.credentials import Credentials
from warmside.wire.durations import from_seconds

RETRY_DELAYS = (0.2, 0.4, 0.8)

_inherited: list[object] = []
"""A parent's channels. Even closing them would touch connections that the parent still uses."""


class AsyncStubs:
    def __init__(self, target: str, credentials: Credentials) -> None:
        self.files_read = credentials.state()
        self.channel = io.open_channel(target, credentials)
        self.values = values_pb2_grpc.ValueServiceStub(self.channel)
        self.compute = compute_pb2_grpc.ComputeServiceStub(self.channel)
        self.namespaces = namespaces_pb2_grpc.NamespaceServiceStub(self.channel)
        self.files = files_pb2_grpc.FileServiceStub(self.channel)
        self.read_file = self.channel.unary_stream(pieces.READ_METHOD, ReadRequest.SerializeToString, pieces.unpack)
        self.slots = slots_pb2_grpc.SlotServiceStub(self.channel)
        self.events = events_pb2_grpc.EventServiceStub(self.channel)
        self.objects = objects_pb2_grpc.ObjectServiceStub(self.channel)
        self.locks = locks_pb2_grpc.LockServiceStub(self.channel)
        self.idempotency = idempotency_pb2_grpc.IdempotencyServiceStub(self.channel)
        self.counters = counters_pb2_grpc.CounterServiceStub(self.channel)
        self.status = status_pb2_grpc.StatusServiceStub(self.channel)
        self.convoys = AsyncConvoys(self.channel, self.values.Set)
        self.has_answered = False


def pauses(deadline: float) -> Iterator[float]:
    """The waits between attempts, as long as there is time for another."""
    for delay in RETRY_DELAYS:
        pause = delay * random.uniform(0.8, 1.2)
        if now() + pause < deadline:
            yield pause


class AsyncConnection:
    def __init__(self, address: Address, timeout: float, credentials: Credentials) -> None:
        self.address = address
        self.credentials = credentials
        self.timeout = timeout
        self.closings = 0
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
            try:
                with io.gate:
                    stubs = self._stubs.setdefault(scope, AsyncStubs(self.address.target, self.credentials))
            except InvalidArgument as error:  # The files were good at the start, so one is being replaced.
                raise Unavailable(str(error)) from None
        return stubs

    def after_fork(self) -> None:
        _inherited.append(self._stubs)
        self._stubs = {}

    async def close(self) -> None:
        self.closings += 1
        _forks.notice_fork()
        if stubs := self._stubs.pop(io.scope(), None):
            await stubs.channel.close()

    async def read(self, method: str, request: object, timeout: float | None = None) -> Any:
        """Make a call that is harmless to repeat. `method` is like "values.Get"."""
        return await self._retry(method, request, now() + (timeout or self.timeout), writing=False)

    async def once(self, method: str, request: object, timeout: float, *, writing: bool = False) -> Any:
        return await self._attempt(method, request, now() + timeout, writing=writing)

    async def repeat(self, method: str, request: object) -> Any:
        """Make a write that is harmless to repeat, also when its outcome is unknown."""
        return (await self.wait_for(method, request, 0))[0]

    async def wait_for(self, method: str, request: Any, seconds: float) -> tuple[Any, float]:
        """Like `repeat`, for a request that may `wait` so long, through outages too. Also says when it was sent."""
        waited_out = now() + seconds
        deadline = waited_out + self.timeout
        waits = pauses(deadline)
        with Doubt() as doubt:
            while True:
                try:
                    await self._make_sure_of_peer(min(deadline, now() + self.timeout))
                    sent = now()
                    if seconds:
                        request.wait.CopyFrom(from_seconds(max(0, waited_out - sent)))
                    return await self._attempt(method, request, deadline, writing=True), sent
                except Unavailable as error:
                    doubt.note(error)
                    pause = RETRY_DELAYS[0] if now() < waited_out else next(waits, None)
                    if pause is None:
                        raise
                await io.sleep(pause)

    async def write(self, method: str, request: object) -> Any:
        """Make a call that is repeated only while it is known not to have been applied."""
        return await self._retry(method, request, now() + self.timeout, writing=True)

    async def write_all(self, method: str, requests: Iterable[object]) -> list[Any]:
        """The parts of one write. Once the first is applied, no error may say that nothing was."""
        responses: list[Any] = []
        for request in requests:
            try:
                responses.append(await self.write(method, request))
            except Error as error:
                if not responses:
                    raise
                raise OutcomeUnknown(f"only a part of the batch is known to be applied: {error}") from error
        return responses

    def translate(self, error: grpc.RpcError, *, writing: bool = False) -> Error:
        failure = status.from_rpc(error, f"Warmside at {self.address.name}", writing=writing)
        is_refused = error.code() == grpc.StatusCode.UNAUTHENTICATED
        if (is_refused or isinstance(failure, Unavailable)) and self._follow_files() and is_refused:
            return Unavailable(f"{failure}, and its file has changed")
        run_dir = self.address.run_dir
        if isinstance(failure, Unavailable) and run_dir and not os.path.exists(run_dir / SOCKET_NAME):
            return type(failure)(f"no sidecar can be found in {run_dir}; start one, as with `warmside up`")
        return failure

    def _follow_files(self) -> bool:
        """A channel keeps the certificate and the token that it was made with. The old one ends with its last call."""
        files = self.credentials.state()
        outdated = [scope for scope, stubs in list(self._stubs.items()) if stubs.files_read != files]
        for scope in outdated:
            self._stubs.pop(scope, None)
        return bool(outdated)

    async def _retry(self, method: str, request: object, deadline: float, *, writing: bool) -> Any:
        waits = pauses(deadline)
        while True:
            try:
                if writing:
                    await self._make_sure_of_peer(deadline)
                return await self._attempt(method, request, deadline, writing=writing)
            except Unavailable as error:
                pause = next(waits, None)
                if pause is None or isinstance(error, OutcomeUnknown):
                    raise
            await io.sleep(pause)

    async def _make_sure_of_peer(self, deadline: float) -> None:
        """gRPC does not say whether a failed write was ever sent. An empty read finds out that nobody is there."""
        if not self.stubs.has_answered:
            await self._attempt("values.GetMany", GetManyRequest(), deadline, writing=False)

    async def _attempt(self, method: str, request: object, deadline: float, *, writing: bool) -> Any:
        stubs = self.stubs
        try:
            with io.gate:
                # A write waits, unsent, for a sidecar that is restarting.
                if isinstance(request, SetRequest):
                    response = await stubs.convoys.set(request, deadline)
                else:
                    call = attrgetter(method)(stubs)
                    response = await io.unary(call, request, timeout=deadline - now(), wait_for_ready=writing)
        except grpc.RpcError as error:
            failure = self.translate(error, writing=writing)
            stubs.has_answered = not isinstance(failure, Unavailable)
            raise failure from None
        except ValueError:
            if stubs in self._stubs.values():
                raise
            raise Unavailable("another thread closed the client just before the call") from None
        stubs.has_answered = True
        return response
