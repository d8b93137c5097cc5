"""The gRPC and HTTP listeners, with health checks, reflection and metrics."""

import logging
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import asynccontextmanager

import grpc
from aiohttp import web
from aiohttp.http import HttpProcessingError
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from warmside.errors import InvalidArgument
from warmside.hosting.ports import bind
from warmside.hosting.tally import MISS, ReadTally
from warmside.hosting.tasks import Tasks
from warmside.results import TIER_NAMES
from warmside.wire.address import MESSAGE_OPTIONS, HostPort

PUBLIC_SERVICES = tuple(
    f"warmside.v1.{name}Service"
    for name in ("Value", "Compute", "Namespace", "File", "Object", "Slot", "Event", "Lock", "Idempotency", "Counter")
)
_STOP_GRACE_SECONDS = 0.2
_HEALTH_CHECK_SECONDS = 0.1


class GrpcListener:
    """A gRPC server whose health follows `is_ready`."""

    def __init__(self, services: Iterable[str], is_ready: Callable[[], bool]) -> None:
        # With SO_REUSEPORT, a second process could share the port without a word.
        self.server = grpc.aio.server(options=(*MESSAGE_OPTIONS, ("grpc.so_reuseport", 0)))
        self._services = tuple(services)
        self._is_ready = is_ready
        self._was_ready: bool | None = None
        self._health = health.aio.HealthServicer()
        health_pb2_grpc.add_HealthServicer_to_server(self._health, self.server)
        names = (*self._services, health.SERVICE_NAME, reflection.SERVICE_NAME)
        reflection.enable_server_reflection(names, self.server)

    def listen(self, address: HostPort, flag: str) -> HostPort:
        bind(address, flag).close()  # Its error names the cause, which gRPC's does not.
        try:
            return HostPort(address.host, self.server.add_insecure_port(str(address)))
        except RuntimeError:
            raise InvalidArgument(f"cannot listen on {address} ({flag})") from None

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


class _Metrics:
    def __init__(self, is_ready: Callable[[], bool], reads: Callable[[], ReadTally]) -> None:
        self._is_ready = is_ready
        self._reads = reads

    def collect(self) -> Iterable[Metric]:
        answered = self._reads().ever
        hits = CounterMetricFamily("warmside_hits", "Reads that found a value, by tier.", labels=["tier"])
        for tier, count in answered.items():
            if tier != MISS:
                hits.add_metric([TIER_NAMES[tier]], count)
        yield hits
        yield CounterMetricFamily("warmside_misses", "Reads that found nothing.", answered[MISS])
        yield GaugeMetricFamily("warmside_ready", "1 while this process holds a lease.", self._is_ready())


def probe_app(is_ready: Callable[[], bool], reads: Callable[[], ReadTally]) -> web.Application:
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    registry.register(_Metrics(is_ready, reads))

    async def healthz(request: web.Request) -> web.Response:
        return web.Response(text="alive\n")

    async def readyz(request: web.Request) -> web.Response:
        return web.Response(text="ready\n") if is_ready() else web.Response(status=503, text="no lease\n")

    async def metrics(request: web.Request) -> web.Response:
        return web.Response(body=generate_latest(registry), headers={"Content-Type": CONTENT_TYPE_LATEST})

    routes: list[Callable[[web.Request], Awaitable[web.Response]]] = [healthz, readyz, metrics]
    app = web.Application()
    app.add_routes(web.get(f"/{handler.__name__}", handler) for handler in routes)
    return app


def _is_our_fault(record: logging.LogRecord) -> bool:
    """Somebody who speaks gRPC to the HTTP port has earned no traceback in the log."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))


@asynccontextmanager
async def serving_http(app: web.Application, listener: socket.socket) -> AsyncIterator[HostPort]:
    logging.getLogger("aiohttp.server").addFilter(_is_our_fault)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=_STOP_GRACE_SECONDS)
    await runner.setup()
    try:
        await web.SockSite(runner, listener).start()
        yield HostPort(*listener.getsockname()[:2])
    finally:
        await runner.cleanup()
