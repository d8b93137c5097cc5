"""Deadlines, retries, and the translation of statuses."""

import math
import os
import random
from collections.abc import Awaitable, Callable, Iterable, Iterator
from itertools import chain
from typing import Protocol, TypeVar

from google.protobuf.duration_pb2 import Duration

from warmside import _asyncio_io as io
from warmside.errors import Error, OutcomeUnknown, Overloaded, PathUnavailable, PermissionDenied, Unavailable
from warmside.wire import status
from warmside.wire.address import FAST_SOCKET_NAME, Address
from warmside.wire.clock import now
from warmside.wire.credentials import Credentials
from warmside.wire.durations import from_seconds
from warmside.wire.method import Duplex, Request, Response, Streaming, Unary
from warmside.wire.status import Code, RpcError
from warmside.wire.transport.endpoint import Endpoint

RETRY_DELAYS = (0.2, 0.4, 0.8)
_DEFAULT_SECONDS, _DEFAULT_ORIGIN_SECONDS = 10.0, 35.0
_IMPLY_NOT_APPLIED = (Unavailable, Overloaded, PermissionDenied)


class _MayWait(Protocol):
    @property
    def wait(self) -> Duration: ...


_WaitingRequest = TypeVar("_WaitingRequest", bound=_MayWait)
_T = TypeVar("_T")


def pauses(deadline: float) -> Iterator[float]:
    """The waits between attempts, as long as there is time for another."""
    for delay in RETRY_DELAYS:
        pause = delay * random.uniform(0.8, 1.2)
        if now() + pause < deadline:
            yield pause


def pauses_while(condition: Callable[[], bool], seconds: float = RETRY_DELAYS[0]) -> Iterator[float]:
    """Equal waits between attempts, as long as the condition holds."""
    while condition():
        yield seconds


async def retry(
    attempt: Callable[[], Awaitable[_T]], waits: Iterator[float], *, final: tuple[type[Unavailable], ...] = ()
) -> _T:
    """Make an attempt, and another after each of `waits`, while they fail with an `Unavailable` that is not `final`.

    Once an attempt may have been applied, an error that would deny this is raised as an `OutcomeUnknown`.
    """
    may_be_applied = False
    while True:
        try:
            return await attempt()
        except _IMPLY_NOT_APPLIED as error:
            if not isinstance(error, Unavailable) or isinstance(error, final) or (pause := next(waits, None)) is None:
                if may_be_applied:
                    raise OutcomeUnknown(*error.args) from None
                raise
            may_be_applied |= isinstance(error, OutcomeUnknown)
        await io.sleep(pause)


class AsyncConnection:
    def __init__(self, address: Address, timeout: float | None, credentials: Credentials) -> None:
        self.address = address
        self.credentials = credentials
        self.timeout = timeout or _DEFAULT_SECONDS
        self.origin_timeout = timeout or _DEFAULT_ORIGIN_SECONDS
        """For the calls that may have to wait for a sleeping NAS."""
        self.closings = 0
        self.has_answered = False
        """If so, an unreachable peer may only be restarting, and is worth waiting for."""
        self._endpoint = Endpoint(address, credentials)
        self._channel = io.Channel(self._endpoint)

    async def close(self) -> None:
        self.closings += 1
        self.has_answered = False
        await self._channel.aclose()

    async def read(self, method: Unary[Request, Response], request: Request, timeout: float | None = None) -> Response:
        """Make a call that is safe to retry."""
        deadline = now() + (timeout or self.timeout)
        return await retry(
            lambda: self._attempt(method, request, deadline, False), pauses(deadline), final=(PathUnavailable,)
        )

    async def write(self, method: Unary[Request, Response], request: Request, timeout: float | None = None) -> Response:
        """Make a call that is retried only while it is known not to have been applied."""
        deadline = now() + (timeout or self.timeout)
        final = (OutcomeUnknown, PathUnavailable)
        return await retry(lambda: self._attempt(method, request, deadline, True), pauses(deadline), final=final)

    async def write_all(self, method: Unary[Request, Response], requests: Iterable[Request]) -> list[Response]:
        """Send the parts of one write. After the first part is applied, an error is an `OutcomeUnknown`."""
        responses: list[Response] = []
        for request in requests:
            try:
                responses.append(await self.write(method, request))
            except Error as error:
                if not responses:
                    raise
                raise OutcomeUnknown(f"only a part of the batch is known to be applied: {error}") from error
        return responses

    async def once(
        self, method: Unary[Request, Response], request: Request, timeout: float, *, writing: bool = False
    ) -> Response:
        return await self._attempt(method, request, now() + timeout, writing)

    async def repeat(self, method: Unary[Request, Response], request: Request) -> Response:
        """Make a write that is safe to retry, even when its outcome is unknown."""
        deadline = now() + self.timeout
        return await retry(lambda: self._attempt(method, request, deadline, True), pauses(deadline))

    async def wait_for(
        self, method: Unary[_WaitingRequest, Response], request: _WaitingRequest, seconds: float
    ) -> tuple[Response, float]:
        """Like `repeat`, for a request that may wait, even through outages. Also returns when it was sent."""
        waited_out = now() + seconds
        deadline = waited_out + self.timeout

        async def attempt() -> tuple[Response, float]:
            # Otherwise the time to connect would count against the lease.
            await self._connect(min(deadline, now() + self.timeout))
            sent = now()
            if seconds:
                request.wait.CopyFrom(from_seconds(max(0, waited_out - sent)))
            return await self._attempt(method, request, deadline, True), sent

        return await retry(attempt, chain(pauses_while(lambda: now() < waited_out), pauses(deadline)))

    async def open(
        self,
        method: Streaming[Request, Response] | Duplex[Request, Response],
        request: Request | None,
        connect_by: float,
        deadline: float = math.inf,
        *,
        may_wait: bool = False,
    ) -> io.Stream[Request, Response]:
        """Start a streaming call. With `may_wait`, a peer that is restarting has until `connect_by`."""
        try:
            return await self._channel.stream(
                method, request, connect_by=connect_by, deadline=deadline, wait_for_ready=may_wait and self.has_answered
            )
        except RpcError as error:
            self.has_answered &= not may_wait
            raise self.translate(error) from None

    async def receive(
        self, stream: io.Stream[Request, Response], timeout: float = math.inf, *, writing: bool = False
    ) -> Response | None:
        """The stream's next message, or None at its end."""
        try:
            response = await stream.read(timeout)
        except RpcError as error:
            raise self.translate(error, writing=writing) from None
        self.has_answered = True
        return response

    def translate(self, error: RpcError, *, writing: bool = False) -> Error:
        failure = status.from_rpc(error, f"Warmside at {self.address.name}", writing=writing)
        if error.code == Code.UNAUTHENTICATED and self._token_has_changed():
            return Unavailable(f"{failure}, and its file has changed")
        run_dir = self.address.run_dir
        if isinstance(failure, Unavailable) and run_dir and not os.path.exists(run_dir / FAST_SOCKET_NAME):
            return type(failure)(f"no sidecar can be found in {run_dir}; start one, as with `warmside up`")
        return failure

    def _token_has_changed(self) -> bool:
        try:
            return self._endpoint.follow_files()
        except RpcError:  # The request is half written.
            return True

    async def _connect(self, deadline: float) -> None:
        try:
            await self._channel.connect(deadline, wait_for_ready=self.has_answered)
        except RpcError as error:
            self.has_answered = False
            raise self.translate(error) from None

    async def _attempt(
        self, method: Unary[Request, Response], request: Request, deadline: float, writing: bool
    ) -> Response:
        # A write waits, unsent, for a sidecar that is restarting, but not for one that was never there.
        waits = writing and self.has_answered
        try:
            response = await self._channel.unary(method, request, deadline, wait_for_ready=waits)
        except RpcError as error:
            failure = self.translate(error, writing=writing)
            self.has_answered = not isinstance(failure, Unavailable)
            raise failure from None
        self.has_answered = True
        return response
