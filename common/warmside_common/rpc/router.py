"""The table from gRPC methods to their handlers, which every listener serves.

A handler takes a request, or an async iterator of them. A streaming one is an async generator. A unary one returns
something to await: a coroutine, or a Deferred, which spares a task. A response is a message or its bytes, and a failure
is one of Warmside's errors.
"""

import logging
import math
from collections.abc import Awaitable, Callable, Mapping
from contextlib import aclosing
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from google.protobuf.descriptor import FileDescriptor, MethodDescriptor
from google.protobuf.message import DecodeError
from google.protobuf.message_factory import GetMessageClass

from warmside.errors import Error
from warmside.wire import status
from warmside.wire.clock import now
from warmside.wire.limits import KEYS_WORTH_A_CALL
from warmside.wire.status import NOT_APPLIED, Code, RpcError
from warmside_common.admission import Bound

log = logging.getLogger(__name__)

_ROUNDING_SECONDS = 0.005

_deadline: ContextVar[float] = ContextVar("deadline", default=math.inf)


def call_deadline() -> float:
    """The deadline of the current call, on the clock of `now`. It may be infinite."""
    return _deadline.get()


def seconds_left() -> float | None:
    """The time until the deadline of the current call, if it has one."""
    deadline = _deadline.get()
    return None if deadline == math.inf else deadline - now()


@dataclass(frozen=True, slots=True)
class Route:
    handler: Callable[[Any], Any]
    parse: Callable[[bytes], Any]
    takes_stream: bool
    gives_stream: bool
    bound: Bound
    batch_field: str | None = None
    """The request's list of keys or items, if it has one."""

    def weight_of_batch(self, request: Any) -> int:
        """In calls. A key is far more work than its few bytes suggest."""
        return len(getattr(request, self.batch_field)) // KEYS_WORTH_A_CALL if self.batch_field else 0

    def begin(self, request: Any, deadline: float) -> Any:
        """Call a unary handler. The call then holds one unit of `bound`, which must be given back."""
        _deadline.set(deadline)
        self.bound.take()
        try:
            return self.handler(request)
        except BaseException:
            self.bound.give_back()
            raise

    async def respond(self, request: Any, deadline: float) -> bytes:
        outcome = self.begin(request, deadline)
        try:
            return encoded(await outcome)
        finally:
            self.bound.give_back()

    async def stream(self, request: Any, deadline: float, write: Callable[[bytes], Awaitable[None]]) -> None:
        _deadline.set(deadline)
        with self.bound:
            async with aclosing(self.handler(request)) as responses:
                async for response in responses:
                    await write(encoded(response))


def encoded(response: Any) -> bytes:
    return response if type(response) is bytes else response.SerializeToString()


class Router:
    def __init__(self) -> None:
        self.routes: dict[str, Route] = {}
        self.services: list[str] = []
        self.calls = Bound(10_000, "calls")
        self._streams = Bound(20_000, "open streams")

    def add(self, proto: FileDescriptor, handlers: object, bounds: Mapping[str, Bound] | None = None) -> None:
        """Route the service of a proto file to the methods of `handlers` with the same names.

        A method that leases depend on has its own entry in `bounds`, so that load from apps cannot block it.
        """
        [service] = proto.services_by_name.values()
        for method in service.methods:
            self.add_method(method, getattr(handlers, method.name), (bounds or {}).get(method.name))

    def add_method(
        self,
        method: MethodDescriptor,
        handler: Callable[[Any], Any],
        bound: Bound | None = None,
        parse: Callable[[bytes], Any] | None = None,
    ) -> None:
        if (service := method.containing_service.full_name) not in self.services:
            self.services.append(service)
        fields = method.input_type.fields_by_name
        self.routes[path_of(method)] = Route(
            handler,
            parse or parser_of(method),
            method.client_streaming,
            method.server_streaming,
            bound or (self._streams if method.server_streaming else self.calls),
            None if parse else next((name for name in ("keys", "items") if name in fields), None),
        )


def parser_of(method: MethodDescriptor) -> Callable[[bytes], Any]:
    decode = GetMessageClass(method.input_type).FromString

    def parse(message: bytes) -> Any:
        try:
            return decode(message)
        except DecodeError as error:
            raise RpcError(Code.INTERNAL, f"the request is malformed: {error}", [NOT_APPLIED]) from None

    return parse


def path_of(method: MethodDescriptor) -> str:
    return f"/{method.containing_service.full_name}/{method.name}"


def status_of(error: Exception, deadline: float = math.inf) -> RpcError:
    if isinstance(error, RpcError):
        return error
    if isinstance(error, Error):
        failure = status.to_rpc(error)
        # A relayed call has the caller's deadline, rounded down, so it runs out just before the caller's own.
        if failure.code == Code.UNAVAILABLE and now() >= deadline - _ROUNDING_SECONDS:
            return RpcError(Code.DEADLINE_EXCEEDED, failure.details, failure.trailers)
        return failure
    log.error("a call failed", exc_info=error)
    return RpcError(Code.UNKNOWN, "the call failed; see the service's log")
