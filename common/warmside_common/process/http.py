"""The HTTP listener, with its probes."""

import asyncio
import logging
import resource
import socket
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import Any

from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler as RouteHandler
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest

from warmside.wire.address import HostPort
from warmside_common.process.accepting import accepting
from warmside_common.process.health import DOWN, Health
from warmside_common.process.host_names import HostNames
from warmside_common.process.lifecycle import DRAIN_SECONDS

Handler = Callable[[web.BaseRequest], Awaitable[web.StreamResponse]]

NEEDS_A_TOKEN: dict[str, Any] = {
    "status": 401,
    "text": "this needs a token\n",
    "headers": {"WWW-Authenticate": "Bearer"},
}

_STOP_GRACE_SECONDS = 0.2
_POLL_SECONDS = 0.02
_IDLE_SECONDS = 75
_MAX_CONNECTIONS = 10_000
_FULL = b"HTTP/1.1 503 Service Unavailable\r\nRetry-After: 1\r\nContent-Length: 0\r\nConnection: close\r\n\r\n"


def bearer_token(authorization: str) -> str:
    scheme, _, token = authorization.partition(" ")
    return token.strip() if scheme.lower() == "bearer" else ""


def probe_app(
    health: Health, metrics: CollectorRegistry, may_monitor: Callable[[str], object], names: HostNames | None
) -> web.Application:
    """`may_monitor` is given a request's bearer token. With `names`, every route except the probes checks `Host`."""

    @web.middleware
    async def check_host(request: web.Request, handler: RouteHandler) -> web.StreamResponse:
        is_probe = request.match_info.handler in (healthz, readyz, dependencies)
        if names and not (is_probe or names.admits(request.host)):
            return web.Response(status=403, text="this port does not answer to that name: add it to --http-hosts\n")
        return await handler(request)

    async def healthz(request: web.Request) -> web.Response:
        return web.Response(text="alive\n")

    async def readyz(request: web.Request) -> web.Response:
        return web.Response(text="ready\n") if health.is_ready() else web.Response(status=503, text="no lease\n")

    async def dependencies(request: web.Request) -> web.Response:
        states = {each.name: each.state for each in health.dependencies()}
        if name := request.match_info.get("name"):
            if name not in states:
                raise web.HTTPNotFound(text=f"there are {', '.join(states)}\n")
            states = {name: states[name]}
        return web.json_response(states, status=503 if DOWN in states.values() else 200)

    async def scrape(request: web.Request) -> web.Response:
        if not may_monitor(bearer_token(request.headers.get("Authorization", ""))):
            return web.Response(**NEEDS_A_TOKEN)
        return web.Response(body=generate_latest(metrics), headers={"Content-Type": CONTENT_TYPE_LATEST})

    app = web.Application(middlewares=[check_host])
    app.add_routes([web.get("/healthz", healthz), web.get("/readyz", readyz), web.get("/metrics", scrape)])
    app.add_routes([web.get("/health", dependencies), web.get("/health/{name}", dependencies)])
    return app


class _Refusal(asyncio.Protocol):
    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        transport.write(_FULL)
        transport.close()


def _is_our_fault(record: logging.LogRecord) -> bool:
    """Filters out the traceback of a malformed request, such as gRPC sent to the HTTP port."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))


def _by_prefix(prefix: str, handler: Handler, otherwise: Handler) -> Handler:
    return lambda request: (handler if request.rel_url.raw_path.startswith(prefix) else otherwise)(request)


@asynccontextmanager
async def serving_http(
    app: web.Application, listener: socket.socket, tls: ssl.SSLContext | None, mount: tuple[str, Handler] | None = None
) -> AsyncIterator[HostPort]:
    """`mount` is a path prefix with its handler. Those requests skip the app, whose router costs more than a read.

    At the end it takes no more requests, and gives the responses in flight `DRAIN_SECONDS` to finish.
    """
    logging.getLogger("aiohttp.server").addFilter(_is_our_fault)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=_STOP_GRACE_SECONDS, keepalive_timeout=_IDLE_SECONDS)
    await runner.setup()
    handlers = runner.server
    assert handlers
    if mount:
        handlers.request_handler = _by_prefix(*mount, otherwise=handlers.request_handler)

    def new_protocol(opening: int) -> asyncio.Protocol:
        # Half of the descriptors stay for the Link, the stores and the SSD.
        maximum = min(_MAX_CONNECTIONS, resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 2)
        return _Refusal() if len(handlers.connections) + opening >= maximum else handlers()

    try:
        async with accepting(listener, new_protocol, tls):
            yield HostPort(*listener.getsockname()[:2])
    finally:
        await _drain(handlers)
        await runner.cleanup()


async def _drain(handlers: web.Server) -> None:
    await asyncio.sleep(0)  # Requests that have already arrived get their handlers.
    transports = [connection.transport for connection in handlers.connections if connection.transport]
    handlers.pre_shutdown()
    try:
        async with asyncio.timeout(DRAIN_SECONDS):
            await asyncio.gather(*(connection.shutdown(None) for connection in handlers.connections))
            # A handler returns while the end of its response is still in a buffer. The connection ends after that.
            while handlers.connections:  # noqa: ASYNC110 - it has no event
                await asyncio.sleep(_POLL_SECONDS)
    except TimeoutError:
        for transport in transports:
            transport.abort()
