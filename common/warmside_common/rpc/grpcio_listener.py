"""Serves a router with grpcio: on a server's port, which faces the network, and on `sidecar.sock`."""

import asyncio
import math
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractContextManager, asynccontextmanager, nullcontext
from functools import partial
from typing import Any, Protocol

import grpc

from warmside.errors import InvalidArgument
from warmside.wire.address import HostPort
from warmside.wire.clock import now
from warmside.wire.limits import MAX_CONNECTIONS, MAX_MESSAGE_BYTES
from warmside_common.admission import Throttle
from warmside_common.process.ports import bind
from warmside_common.rpc.http2_server import MAX_STREAMS
from warmside_common.rpc.router import Route, Router, status_of

STOP_GRACE_SECONDS = 0.2
_CLEAN_UP_SECONDS = 1.0
_OPTIONS = (
    ("grpc.max_receive_message_length", MAX_MESSAGE_BYTES),
    ("grpc.max_send_message_length", MAX_MESSAGE_BYTES),
    ("grpc.so_reuseport", 0),  # Otherwise a second process could silently share the port.
    # By default gRPC cancels pending calls from 1,000 on. Our own limits must apply first, because they give a reason.
    ("grpc.server.max_pending_requests", 20_000),
    ("grpc.server.max_pending_requests_hard_limit", 30_000),
    ("grpc.max_allowed_incoming_connections", MAX_CONNECTIONS),
    ("grpc.max_concurrent_streams", MAX_STREAMS),
    # By default, a caller that pings more often than every five minutes is cut off.
    ("grpc.http2.min_ping_interval_without_data_ms", 500),
    ("grpc.keepalive_permit_without_calls", 1),
)
_CODES = {code.value[0]: code for code in grpc.StatusCode}

Context = grpc.aio.ServicerContext[Any, Any]
Check = Callable[[Any], object]


class Guard(Protocol):
    def admitting(self, path: str, authorization: str) -> AbstractContextManager[Check]:
        """Wraps a call, and yields a check for each of its requests. Both refuse by raising."""


class GrpcioListener:
    def __init__(self, router: Router, guard: Guard | None = None) -> None:
        """The router must already have all its routes."""
        self._guard = guard
        self._throttle = Throttle()
        self._server = grpc.aio.server(options=_OPTIONS)
        by_service: dict[str, dict[str, Any]] = {}
        for path, route in router.routes.items():
            _, service, method = path.split("/")
            by_service.setdefault(service, {})[method] = self._handler_for(path, route)
        self._server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(*it) for it in by_service.items()])

    def listen(self, address: HostPort, flag: str, tls: grpc.ServerCredentials | None) -> HostPort:
        bind(address, flag).close()  # Its error names the cause, and gRPC's does not.
        try:
            server = self._server
            port = server.add_secure_port(str(address), tls) if tls else server.add_insecure_port(str(address))
        except RuntimeError:
            raise InvalidArgument(f"cannot listen on {address} ({flag})") from None
        return HostPort(address.host, port)

    def listen_on_socket(self, target: str) -> None:
        self._server.add_insecure_port(target)

    @asynccontextmanager
    async def serving(self) -> AsyncIterator[None]:
        await self._server.start()
        try:
            yield
        finally:
            await self._server.stop(STOP_GRACE_SECONDS)
            # grpcio does not wait for the calls that it cancels, and prints a traceback if the loop ends first.
            if calls := _tasks_of_grpcio():
                await asyncio.wait(calls, timeout=_CLEAN_UP_SECONDS)

    def _handler_for(self, path: str, route: Route) -> Any:
        async def serve(request: Any, context: Context) -> bytes | None:
            return await self._serve(path, route, request, context)

        if route.takes_stream:
            return grpc.stream_stream_rpc_method_handler(serve)
        return (grpc.unary_stream_rpc_method_handler if route.gives_stream else grpc.unary_unary_rpc_method_handler)(
            serve
        )

    async def _serve(self, path: str, route: Route, message: Any, context: Context) -> bytes | None:
        left = context.time_remaining()
        deadline = math.inf if left is None else now() + left
        try:
            with self._admitting(path, context) as check:
                parse = partial(_checked, route, check)
                request = _Requests(context, parse) if route.takes_stream else parse(message)
                if weight := route.weight_of_batch(request):
                    await self._pace(route, weight, len(message))
                if not route.gives_stream:
                    return await route.respond(request, deadline)
                await route.stream(request, deadline, context.write)
        except grpc.aio.BaseError:
            pass  # The caller went away, or the listener stopped, in the middle of a read or a write.
        except Exception as error:
            status = status_of(error, deadline)
            # HTTP/2 forbids a space at either end of a value, and gRPC would send it as it is.
            await context.abort(_CODES[status.code], status.details.strip(), tuple(status.trailers))
        return None

    async def _pace(self, route: Route, weight: int, size: int) -> None:
        """grpcio would begin every batch that has arrived in one loop iteration, and heartbeats would wait."""
        if self._throttle.credit > 0:
            self._throttle.credit -= weight
        else:
            with route.bound.holding(size):
                await self._throttle.turn(weight)

    def _admitting(self, path: str, context: Context) -> AbstractContextManager[Check | None]:
        if self._guard is None:
            return nullcontext()
        given = next((value for name, value in context.invocation_metadata() or () if name == "authorization"), "")
        return self._guard.admitting(path, str(given))


def _tasks_of_grpcio() -> list[asyncio.Task[Any]]:
    """They include the calls that still wait for their request, which no handler has seen."""
    return [task for task in asyncio.all_tasks() if getattr(task.get_coro(), "__module__", "").startswith("grpc.")]


def _checked(route: Route, check: Check | None, message: bytes) -> Any:
    request = route.parse(message)
    if check:
        check(request)
    return request


class _Requests:
    def __init__(self, context: Context, parse: Callable[[bytes], Any]) -> None:
        self._read = context.read
        self._parse = parse

    def __aiter__(self) -> "_Requests":
        return self

    async def __anext__(self) -> Any:
        if (message := await self._read()) is grpc.aio.EOF:
            raise StopAsyncIteration
        return self._parse(message)
