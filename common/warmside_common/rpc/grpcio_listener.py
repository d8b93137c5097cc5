"""Serves a router with grpcio: on a server's port, which faces the network, and on `sidecar.sock`.

grpcio tells neither the size of a request that has not been read, nor how far a transfer has got. So:

* A large request is read in its turn only if its header announces it. Any other is read at once, and waits in memory.
* A transfer that takes long gives up its room, and goes on.
"""

import asyncio
import math
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractContextManager, asynccontextmanager, nullcontext, suppress
from functools import partial
from typing import Any, Protocol

import grpc

from warmside.errors import InvalidArgument
from warmside.wire.address import HostPort
from warmside.wire.clock import now
from warmside.wire.limits import MAX_CONNECTIONS, MAX_MESSAGE_BYTES
from warmside.wire.status import NOT_APPLIED, Code, RpcError
from warmside.wire.transport.framing import Message, joined
from warmside.wire.transport.http2 import SIZE_HEADER
from warmside_common.admission import Throttle
from warmside_common.process.ports import bind
from warmside_common.room import SMALL_BYTES, Share, Turn
from warmside_common.rpc.grpcio_keepalive import keepalive_options
from warmside_common.rpc.http2_server import MAX_STREAMS
from warmside_common.rpc.router import Route, Router, status_of
from warmside_common.tasks import Tasks

STOP_GRACE_SECONDS = 0.2
_CLEAN_UP_SECONDS = 1.0
_TRANSFER_SECONDS = 2.0
_OPTIONS = (
    ("grpc.max_receive_message_length", MAX_MESSAGE_BYTES),
    ("grpc.max_send_message_length", MAX_MESSAGE_BYTES),
    ("grpc.so_reuseport", 0),  # Otherwise a second process could silently share the port.
    # By default gRPC cancels pending calls from 1,000 on. Our own limits must apply first, because they give a reason.
    ("grpc.server.max_pending_requests", 20_000),
    ("grpc.server.max_pending_requests_hard_limit", 30_000),
    ("grpc.max_allowed_incoming_connections", MAX_CONNECTIONS),
    ("grpc.max_concurrent_streams", MAX_STREAMS),
    # By default each call's window grows to 4 MiB or more, and a request that waits for room would arrive anyway.
    ("grpc.http2.bdp_probe", 0),
    ("grpc.http2.lookahead_bytes", SMALL_BYTES),
    # By default, a caller that pings more often than every five minutes is cut off.
    ("grpc.http2.min_ping_interval_without_data_ms", 500),
    ("grpc.keepalive_permit_without_calls", 1),
)
_KEEPALIVE_OPTIONS = keepalive_options(10, 60)
"""Far more patient than callers are, because an app cannot answer while its event loop is blocked."""
_CODES = {code.value[0]: code for code in grpc.StatusCode}

Context = grpc.aio.ServicerContext[Any, Any]
Check = Callable[[Any], object]


class Guard(Protocol):
    def admitting(self, path: str, authorization: str) -> AbstractContextManager[Check]:
        """Wraps a call, and yields a check for each of its requests. Both refuse by raising."""


class GrpcioListener:
    def __init__(self, router: Router, guard: Guard | None = None, *, on_network: bool = False) -> None:
        """The router must already have all its routes."""
        self._router = router
        self._guard = guard
        self._transfers: dict[Turn, float] = {}
        """The calls that wait for their caller, and since when."""
        self._throttle = Throttle()
        self._server = grpc.aio.server(options=(*_OPTIONS, *(_KEEPALIVE_OPTIONS if on_network else ())))
        routes = router.routes.items()
        plain = {path: self._handler_for(path, route) for path, route in routes}
        unread: dict[str, Any] = {
            path: grpc.stream_unary_rpc_method_handler(self._serving(path, route, is_unread=True))
            for path, route in routes
            if not route.gives_stream
        }
        self._server.add_generic_rpc_handlers([_Handlers(plain, unread)])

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
        (tasks := Tasks()).repeat(self._release_slow_transfers, _TRANSFER_SECONDS / 4)
        try:
            yield
        finally:
            await self._server.stop(STOP_GRACE_SECONDS)
            await tasks.cancel()
            # grpcio does not wait for the calls that it cancels, and prints a traceback if the loop ends first.
            if calls := _tasks_of_grpcio():
                await asyncio.wait(calls, timeout=_CLEAN_UP_SECONDS)

    def _handler_for(self, path: str, route: Route) -> Any:
        serve = self._serving(path, route, is_unread=False)
        if route.takes_stream:
            return grpc.stream_stream_rpc_method_handler(serve)
        return (grpc.unary_stream_rpc_method_handler if route.gives_stream else grpc.unary_unary_rpc_method_handler)(
            serve
        )

    def _serving(self, path: str, route: Route, *, is_unread: bool) -> Callable[[Any, Context], Any]:
        async def serve(request: Any, context: Context) -> bytes | None:
            left, response = context.time_remaining(), None
            turn = self._router.open_turn(route, math.inf if left is None else now() + left)
            try:
                response = await self._serve(path, route, None if is_unread else request, context, turn)
                return response
            finally:
                if response and len(response) > SMALL_BYTES:
                    turn.charge(len(response))
                    self._transfers[turn] = now()
                    context.add_done_callback(lambda _: self._close(turn))  # type: ignore[arg-type]
                else:
                    self._close(turn)

        return serve

    async def _serve(self, path: str, route: Route, message: Any, context: Context, turn: Turn) -> bytes | None:
        deadline, share = turn.deadline, None
        try:
            with self._admitting(path, context) as check:
                if message is None:
                    message, share = await self._read_in_turn(route, context, turn)
                elif not route.gives_stream and len(message) > SMALL_BYTES:
                    with route.bound.holding(len(message)):
                        share = turn.hold(await self._router.requests.take(len(message), deadline))
                parse = partial(_checked, route, check)
                request = _Requests(context, parse) if route.takes_stream else parse(message)
                if weight := route.weight_of_batch(request):
                    await self._pace(route, weight, len(message))
                del message
                if not route.gives_stream:
                    return await route.respond(request, deadline, turn)
                await route.stream(request, turn, partial(self._write, context, turn))
        except grpc.aio.BaseError:
            pass  # The caller went away, or the listener stopped, in the middle of a read or a write.
        except Exception as error:
            status = status_of(error, deadline)
            # HTTP/2 forbids a space at either end of a value, and gRPC would send it as it is.
            await context.abort(_CODES[status.code], status.details.strip(), tuple(status.trailers))
        finally:
            if share:
                share.release()
        return None

    async def _read_in_turn(self, route: Route, context: Context, turn: Turn) -> tuple[bytes, Share]:
        requests = self._router.requests
        with route.bound:
            share = turn.hold(await requests.take(_announced_size(context.invocation_metadata()), turn.deadline))
            self._transfers[turn] = now()
            message = await context.read()
            self._transfers.pop(turn, None)
        if message is grpc.aio.EOF:
            raise RpcError(Code.UNAVAILABLE, "the request has not arrived", [NOT_APPLIED])
        arrived = turn.hold(requests.charge(len(message)))
        share.release()
        return message, arrived

    async def _write(self, context: Context, turn: Turn, message: Message) -> None:
        self._transfers[turn] = now()
        await context.write(joined(message))
        self._transfers.pop(turn, None)

    def _release_slow_transfers(self) -> None:
        for turn, began in self._transfers.items():
            if now() > began + _TRANSFER_SECONDS:
                turn.release_all()

    def _close(self, turn: Turn) -> None:
        self._transfers.pop(turn, None)
        self._router.close_turn(turn)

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


class _Handlers(grpc.GenericRpcHandler):
    """A handler for a stream of requests is begun before its first one is read, so an announced request gets that."""

    def __init__(self, plain: dict[str, Any], unread: dict[str, Any]) -> None:
        self._plain = plain
        self._unread = unread

    def service(self, handler_call_details: Any) -> Any:
        path = handler_call_details.method
        is_announced = _announced_size(handler_call_details.invocation_metadata) > SMALL_BYTES
        return (is_announced and self._unread.get(path)) or self._plain.get(path)


def _announced_size(metadata: Any) -> int:
    for name, value in metadata or ():
        if name == SIZE_HEADER:
            with suppress(ValueError):
                return min(int(value), MAX_MESSAGE_BYTES)
    return 0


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
