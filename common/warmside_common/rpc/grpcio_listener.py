"""The gRPC listener, with health checks and reflection."""

from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from warmside.errors import InvalidArgument
from warmside.wire.address import MESSAGE_OPTIONS, HostPort
from warmside_common.process.health import DOWN, Health
from warmside_common.process.ports import bind
from warmside_common.tasks import Tasks

PUBLIC_SERVICES = tuple(
    f"warmside.v1.{name}Service"
    for name in (
        "Value",
        "Pipeline",
        "Compute",
        "Namespace",
        "File",
        "Object",
        "Slot",
        "Event",
        "Lock",
        "Idempotency",
        "Counter",
        "Status",
    )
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
    """A gRPC server whose health service tells of the process, of each service, and of each dependency."""

    def __init__(self, services: Iterable[str], guard: grpc.aio.ServerInterceptor | None = None) -> None:
        self.server = grpc.aio.server(options=_OPTIONS, interceptors=[guard] if guard else None)
        # Generated code adds each method twice: by name, and "registered". The second makes every call wait on a
        # task for each such method.
        self.server.add_registered_method_handlers = lambda service_name, method_handlers: None  # type: ignore[method-assign]
        self._services = tuple(services)
        self._reported: dict[str, bool] = {}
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
    async def serving(self, vitals: Health) -> AsyncIterator[None]:
        tasks = Tasks()
        await self.report_health(vitals)
        await self.server.start()
        tasks.repeat(lambda: self.report_health(vitals), _HEALTH_CHECK_SECONDS)
        try:
            yield
        finally:
            await tasks.cancel()
            await self.server.stop(_STOP_GRACE_SECONDS)

    async def report_health(self, vitals: Health) -> None:
        states = health_pb2.HealthCheckResponse
        current = dict.fromkeys(self._services, vitals.has_lease())
        current |= dict.fromkeys(("", "warmside.v1.FileService"), vitals.is_ready())
        current |= {each.name: each.state != DOWN for each in vitals.dependencies()}
        for name, is_serving in current.items() - self._reported.items():
            await self._health.set(name, states.SERVING if is_serving else states.NOT_SERVING)
        self._reported = current
