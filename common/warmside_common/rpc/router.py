"""Turns Warmside's errors into gRPC statuses at the edge of a handler."""

import functools
import logging
from collections.abc import AsyncGenerator, Awaitable, Callable, Container
from contextlib import aclosing
from contextvars import ContextVar
from typing import Any, NoReturn

import grpc
from google.protobuf.descriptor import ServiceDescriptor
from google.protobuf.message_factory import GetMessageClass

from warmside.errors import Error, OutcomeUnknown
from warmside.v1.link_pb2 import Failure
from warmside.wire import status
from warmside_common.bounds import Bound

log = logging.getLogger(__name__)

Context = grpc.aio.ServicerContext[Any, Any]

_serving: ContextVar[Context] = ContextVar("serving")
_calls = Bound(10_000, "calls")
_streams = Bound(20_000, "open streams")


def seconds_left() -> float | None:
    """Until the deadline of the call that is being served, if it has one."""
    return _serving.get().time_remaining()


def add_service(server: grpc.aio.Server, service: ServiceDescriptor, servicer: object, encoded: Container[str]) -> None:
    """As the generated function would, but the `encoded` methods answer with bytes. No method takes a stream."""
    handlers = {}
    for method in service.methods:
        make = grpc.unary_stream_rpc_method_handler if method.server_streaming else grpc.unary_unary_rpc_method_handler
        request, response = GetMessageClass(method.input_type), GetMessageClass(method.output_type)
        serialize = None if method.name in encoded else response.SerializeToString
        handlers[method.name] = make(getattr(servicer, method.name), request.FromString, serialize)
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(service.full_name, handlers)])


def failure_of(error: Exception) -> Failure:
    """For one request among the many on a stream, which not even a bug may leave unanswered."""
    if isinstance(error, Error):
        return status.to_failure(error)
    log.error("a request failed", exc_info=error)
    return status.to_failure(OutcomeUnknown("the request failed; see the service's log"))


async def abort(context: Context, error: Error) -> NoReturn:
    await context.abort(status.code_of(error), str(error), status.trailers_of(error))


def unary(handler: Callable[[Any, Any], Awaitable[Any]]) -> Callable[..., Any]:
    @functools.wraps(handler)
    async def serve(servicer: object, request: object, context: Context) -> Any:
        _serving.set(context)
        try:
            with _calls:
                return await handler(servicer, request)
        except Error as error:
            await abort(context, error)

    return serve


def streaming(handler: Callable[[Any, Any], AsyncGenerator[Any, None]], bound: Bound = _streams) -> Callable[..., Any]:
    @functools.wraps(handler)
    async def serve(servicer: object, request: object, context: Context) -> None:
        _serving.set(context)
        # Writing here, not yielding, ends the handler as soon as its caller has gone.
        try:
            with bound:
                async with aclosing(handler(servicer, request)) as responses:
                    async for response in responses:
                        await context.write(response)
        except Error as error:
            await abort(context, error)
        except (grpc.aio.InternalError, grpc.aio.UsageError):
            pass  # The caller went away in the middle of a write.

    return serve


def lifeline(most: int, what: str) -> Callable[[Callable[[Any, Any], AsyncGenerator[Any, None]]], Callable[..., Any]]:
    """`streaming`, for what leases depend on: it has a bound of its own, which no load of apps can use up."""
    return functools.partial(streaming, bound=Bound(most, what))
