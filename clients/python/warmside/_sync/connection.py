# Generated from _async/connection.py by `make generate`. Do not edit.
"""The kinds of call, their deadlines, and the translation of statuses."""

import math
import os
from collections.abc import Iterable
from contextlib import suppress
from typing import Protocol, TypeVar

from google.protobuf.duration_pb2 import Duration

from warmside import _blocking_io as io
from warmside._sync.retries import Backoff, retry
from warmside.errors import Error, OutcomeUnknown, PathUnavailable, Unavailable
from warmside.wire import status
from warmside.wire.address import FAST_SOCKET_NAME, Address
from warmside.wire.clock import now
from warmside.wire.credentials import Credentials
from warmside.wire.durations import from_seconds
from warmside.wire.method import Duplex, Request, Response, Streaming, Unary
from warmside.wire.status import Code, RpcError, Starting
from warmside.wire.transport.endpoint import Endpoint

_DEFAULT_SECONDS, _DEFAULT_ORIGIN_SECONDS = 10.0, 35.0
_CLEAN_UP_SECONDS = 1.0


class _MayWait(Protocol):
    @property
    def wait(self) -> Duration: ...


_WaitingRequest = TypeVar("_WaitingRequest", bound=_MayWait)


class Connection:
    def __init__(self, address: Address, timeout: float | None, credentials: Credentials) -> None:
        self.address = address
        self.credentials = credentials
        self.timeout = timeout or _DEFAULT_SECONDS
        self.origin_timeout = timeout or _DEFAULT_ORIGIN_SECONDS
        """For the calls that may have to wait for a sleeping NAS."""
        self.closings = 0
        self.has_answered = False
        """If so, an unreachable peer may only be restarting, and is worth waiting for."""
        self.expects_start = address.run_dir is not None
        """If so, it is worth waiting for before it has ever answered."""
        self._endpoint = Endpoint(address, credentials)
        self._channel = io.Channel(self._endpoint)

    def close(self) -> None:
        self.closings += 1
        self.has_answered = False
        self._channel.close()

    def read(self, method: Unary[Request, Response], request: Request, timeout: float | None = None) -> Response:
        """Make a call that is safe to retry."""
        deadline = now() + (timeout or self.timeout)
        return retry(
            lambda: self._attempt(method, request, deadline, False), Backoff(deadline), final=(PathUnavailable,)
        )

    def write(self, method: Unary[Request, Response], request: Request, timeout: float | None = None) -> Response:
        """Make a call that is retried only while it is known not to have been applied."""
        deadline = now() + (timeout or self.timeout)
        final = (OutcomeUnknown, PathUnavailable)
        return retry(lambda: self._attempt(method, request, deadline, True), Backoff(deadline), final=final)

    def write_all(self, method: Unary[Request, Response], requests: Iterable[Request]) -> list[Response]:
        """Send the parts of one write. After the first part is applied, an error is an `OutcomeUnknown`."""
        responses: list[Response] = []
        for request in requests:
            try:
                responses.append(self.write(method, request))
            except Error as error:
                if not responses:
                    raise
                raise OutcomeUnknown(f"only a part of the batch is known to be applied: {error}") from error
        return responses

    def once(
        self, method: Unary[Request, Response], request: Request, timeout: float, *, writing: bool = False
    ) -> Response:
        return self._attempt(method, request, now() + timeout, writing)

    def repeat(self, method: Unary[Request, Response], request: Request) -> Response:
        """Make a write that is safe to retry, even when its outcome is unknown."""
        deadline = now() + self.timeout
        return retry(lambda: self._attempt(method, request, deadline, True), Backoff(deadline))

    def wait_for(
        self, method: Unary[_WaitingRequest, Response], request: _WaitingRequest, seconds: float
    ) -> tuple[Response, float]:
        """Like `repeat`, for a request that may wait, even through outages. Also returns when it was sent."""
        waited_out = now() + seconds
        deadline = waited_out + self.timeout

        def attempt() -> tuple[Response, float]:
            # Otherwise the time to connect would count against the lease.
            self._connect(min(deadline, now() + self.timeout))
            sent = now()
            if seconds:
                request.wait.CopyFrom(from_seconds(max(0, waited_out - sent)))
            return self._attempt(method, request, deadline, True), sent

        return retry(attempt, Backoff(deadline, insist_until=waited_out))

    def clean_up(self, method: Unary[Request, Response], request: Request, cause: BaseException) -> None:
        """Make a write that is safe to retry, for a caller that is leaving with an exception.

        It goes on in the background, through an outage as long as the timeout, so another cancellation cannot stop it.
        The caller waits a moment for the first attempt, so that its next step finds the thing free.
        """

        def try_once() -> None:
            try:
                self.once(method, request, self.timeout, writing=True)
            except Error:
                io.see_through(insist, 0)

        def insist() -> None:
            with suppress(Error):  # Then whatever was held is left to expire.
                self._insist(method, request)

        if not isinstance(cause, GeneratorExit):  # A coroutine that is being closed may have no event loop.
            io.see_through(try_once, _CLEAN_UP_SECONDS)

    def settle(self, method: Unary[Request, Response], request: Request) -> Response:
        """Like `repeat`, for a write that ends a hold. It tries for the whole timeout, and outlasts a cancellation."""
        try:
            return self._insist(method, request)
        except BaseException as error:
            if not isinstance(error, Error):
                self.clean_up(method, request, error)
            raise

    def _insist(self, method: Unary[Request, Response], request: Request) -> Response:
        deadline = now() + self.timeout
        backoff = Backoff(deadline, insist_until=deadline)
        return retry(lambda: self._attempt(method, request, deadline, True), backoff)

    def open(
        self,
        method: Streaming[Request, Response] | Duplex[Request, Response],
        request: Request | None,
        connect_by: float,
        deadline: float = math.inf,
        *,
        may_wait: bool = False,
    ) -> io.Stream[Request, Response]:
        """Start a streaming call. With `may_wait`, a peer that has answered before has until `connect_by`."""
        if may_wait:
            backoff = Backoff(connect_by, insist_until=connect_by, as_long_as=lambda: self.has_answered)
            return retry(lambda: self.open(method, request, connect_by, deadline), backoff)
        try:
            return self._channel.stream(method, request, connect_by=connect_by, deadline=deadline)
        except RpcError as error:
            raise self.translate(error) from None

    def receive(
        self, stream: io.Stream[Request, Response], timeout: float = math.inf, *, writing: bool = False
    ) -> Response | None:
        """The stream's next message, or None at its end."""
        try:
            response = stream.read(timeout)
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
            failure = type(failure)(f"no sidecar can be found in {run_dir}; start one, as with `warmside up`")
        is_unreachable = error.code == Code.UNAVAILABLE and not error.sent
        return Starting(*failure.args) if is_unreachable and (self.expects_start or self.has_answered) else failure

    def _token_has_changed(self) -> bool:
        try:
            return self._endpoint.follow_files()
        except RpcError:  # The request is half written.
            return True

    def _connect(self, deadline: float) -> None:
        try:
            self._channel.connect(deadline)
        except RpcError as error:
            raise self.translate(error) from None

    def _attempt(
        self, method: Unary[Request, Response], request: Request, deadline: float, writing: bool
    ) -> Response:
        try:
            response = self._channel.unary(method, request, deadline)
        except RpcError as error:
            self.has_answered |= bool(error.trailers)
            raise self.translate(error, writing=writing) from None
        self.has_answered = True
        return response
