"""The gRPC listener, with health checks and reflection."""

from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from warmside.errors import InvalidArgument
from warmside.hosting.ports import bind
from warmside.hosting.tasks import Tasks
from warmside.wire.address import MESSAGE_OPTIONS, HostPort

PUBLIC_SERVICES = tuple(
    f"warmside.v1.{name}Service"
    for name in ("Value", "Compute", "Namespace", "File", "Object", "Slot", "Event", "Lock", "Idempotency", "Counter")
)
_STOP_GRACE_SECONDS = 0.2
_HEALTH_CHECK_SECONDS = 0.1
_OPTIONS = (
    *MESSAGE_OPTIONS,
    ("grpc.so_reuseport", 0),  # Or a second process could share the port without a word.
    # gRPC cancels calls that no handler has seen yet from 1,000 on. Our own bounds, which say why, must come first.
    ("grpc.server.max_pending_requests", 20_000),
    ("grpc.server.max_pending_requests_hard_limit", 30_000),
    ("grpc.max_allowed_incoming_connections", 20_000),
    ("grpc.max_concurrent_streams", 50_000),
)


class _Health(health.aio.HealthServicer):
    async def List(self, request: object, context: grpc.aio.ServicerContext[object, object]) -> object:
        """The library leaves this one out, and logs a traceback when it is called."""
        await context.abort(grpc.StatusCode.UNIMPLEMENTED, "ask with Check")


class GrpcListener:
    """A gRPC server whose health follows `is_ready`."""

    def __init__(
        self, services: Iterable[str], is_ready: Callable[[], bool], guard: grpc.aio.ServerInterceptor | None = None
    ) -> None:
        self.server = grpc.aio.server(options=_OPTIONS, interceptors=[guard] if guard else None)
        self._services = tuple(services)
        self._is_ready = is_ready
        self._was_ready: bool | None = None
        self._health = _Health()
        health_pb2_grpc.add_HealthServicer_to_server(self._health, self.server)
        names = (*self._services, health.SERVICE_NAME, reflection.SERVICE_NAME)
        reflection.enable_server_reflection(names, self.server)

    def listen(self, address: HostPort, flag: str, tls: grpc.ServerCredentials | None) -> HostPort:
        bind(address, flag).close()  # Its error names the cause, which gRPC's does not.
        try:
            port = (
                self.server.add_secure_port(str(address), tls) if tls else self.server.add_insecure_port(str(address))
            )
        except RuntimeError:
            raise InvalidArgument(f"cannot listen on {address} ({flag})") from None
        return HostPort(address.host, port)

    @asynccontextmanager
    async def serving(self) -> AsyncIterator[None]:
        tasks = Tasks()
        await self.report_health()
        await self.server.start()
        tasks.repeat(self.report_health, _HEALTH_CHECK_SECONDS)
        try:
            yield
        finally:
            await tasks.cancel()
            await self.server.stop(_STOP_GRACE_SECONDS)

    async def report_health(self) -> None:
        if (ready := self._is_ready()) != self._was_ready:
            self._was_ready = ready
            states = health_pb2.HealthCheckResponse
            for service in ("", *self._services):
                await self._health.set(service, states.SERVING if ready else states.NOT_SERVING)
