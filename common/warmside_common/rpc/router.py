"""The table from gRPC methods to their handlers, which every listener serves.

A handler takes a request, or an async iterator of them. A streaming one is an async generator. A unary one returns
something to await: a coroutine, or a Deferred, which spares a task. A response is a message, or its bytes, whole or in
parts. A failure is one of Warmside's errors.

A handler reserves room with `call_turn` before it loads a large response.
"""

import asyncio
import logging
import math
from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import aclosing, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from google.protobuf.descriptor import FileDescriptor, MethodDescriptor
from google.protobuf.message import DecodeError
from google.protobuf.message_factory import GetMessageClass

from warmside.errors import Error
from warmside.wire import status
from warmside.wire.clock import now
from warmside.wire.limits import KEYS_WORTH_A_CALL, MIB
from warmside.wire.status import NOT_APPLIED, Code, RpcError
from warmside.wire.transport.framing import Message, joined
from warmside_common.admission import Bound
from warmside_common.room import Room, Turn

log = logging.getLogger(__name__)

_ROUNDING_SECONDS = _POLL_SECONDS = 0.005
_MAX_WAITING_REQUESTS = 1024
_DRAINED_STREAMS, _PIPELINE = ("PutObject", "Claim"), "Pipeline"

_deadline: ContextVar[float] = ContextVar("deadline", default=math.inf)
_turn: ContextVar[Turn | None] = ContextVar("turn", default=None)


def call_turn() -> Turn | None:
    """The turn of the current call. Work for several callers has none, and leaves large values out."""
    return _turn.get()


@contextmanager
def in_turn(turn: Turn | None) -> Iterator[None]:
    token = _turn.set(turn)
    try:
        yield
    finally:
        _turn.reset(token)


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
    is_drained: bool = False
    """Whether a stop waits for it. It does not for a call that lasts as long as its caller likes."""
    is_pipeline: bool = False
    """Whether each request of its stream takes room, as a single request does. An upload is paced by its handler."""

    def weight_of_batch(self, request: Any) -> int:
        """In calls. A key is far more work than its few bytes suggest."""
        return len(getattr(request, self.batch_field)) // KEYS_WORTH_A_CALL if self.batch_field else 0

    def begin(self, request: Any, deadline: float, turn: Turn | None) -> Any:
        """Call a unary handler. The call then holds one unit of `bound`, which must be given back."""
        _deadline.set(deadline)
        _turn.set(turn)
        self.bound.take()
        try:
            return self.handler(request)
        except BaseException:
            self.bound.give_back()
            raise

    async def respond(self, request: Any, deadline: float, turn: Turn | None = None) -> bytes:
        outcome = self.begin(request, deadline, turn)
        try:
            return joined(encoded(await outcome))
        finally:
            self.bound.give_back()

    async def stream(self, request: Any, turn: Turn, write: Callable[[Message], Awaitable[None]]) -> None:
        _deadline.set(turn.deadline)
        _turn.set(turn)
        with self.bound:
            async with aclosing(self.handler(request)) as responses:
                async for response in responses:
                    share, turn.response = turn.response, None
                    response = encoded(response)
                    await write(response)
                    del response  # The next one may be long in coming.
                    if share:
                        share.release()


def encoded(response: Any) -> Message:
    return response if isinstance(response, (bytes, tuple)) else response.SerializeToString()


class Router:
    def __init__(self, medium_room: int = 4 * MIB, large_room: int = 8 * MIB) -> None:
        """Requests have that much room, and so have responses. While it is handled, a message is copied a few times."""
        self.requests = Room("requests", medium_room, large_room, _MAX_WAITING_REQUESTS)
        self.responses = Room("responses", medium_room, large_room)
        self.in_flight: dict[Turn, Route] = {}
        """The calls that a stop waits for, from their headers until their answers are sent."""
        self.routes: dict[str, Route] = {}
        self.services: list[str] = []
        self.calls = Bound(10_000, "calls")
        self._streams = Bound(20_000, "open streams")

    def open_turn(self, route: Route, deadline: float) -> Turn:
        turn = Turn(self.responses, deadline)
        if route.is_drained:
            self.in_flight[turn] = route
        return turn

    def close_turn(self, turn: Turn) -> None:
        self.in_flight.pop(turn, None)
        turn.close()

    async def drain(self, seconds: float) -> None:
        """Wait for the calls that are in flight now, and for later uploads, which a caller may be unable to repeat."""
        until, earlier = now() + seconds, set(self.in_flight)
        if earlier:
            log.info("draining %d calls", len(earlier))
        while any(turn in earlier or route.takes_stream for turn, route in self.in_flight.items()):
            if now() >= until:
                log.warning("some calls have not finished within %g s of the stop", seconds)
                return
            await asyncio.sleep(_POLL_SECONDS)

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
            is_drained=method.name in _DRAINED_STREAMS or not (method.server_streaming or "wait" in fields),
            is_pipeline=method.name == _PIPELINE,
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
