"""Assembles a sidecar, and shuts it down in the reverse order."""

import asyncio
import hmac
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, aclosing, asynccontextmanager, suppress
from functools import partial

from warmside.errors import Error
from warmside.wire.address import FAST_SOCKET_NAME, SOCKET_NAME, HostPort, socket_target
from warmside.wire.limits import MIB
from warmside_common.files.urls import ROUTE
from warmside_common.metrics.families import registry_of
from warmside_common.process.folders import owned_folder, share
from warmside_common.process.host_names import HostNames
from warmside_common.process.http import probe_app, serving_http
from warmside_common.process.lifecycle import DRAIN_SECONDS
from warmside_common.process.ports import bind, is_loopback, reachable
from warmside_common.rpc.grpcio_listener import GrpcioListener
from warmside_common.rpc.light_listener import serving_light
from warmside_common.rpc.router import Router
from warmside_common.services.caching import add_values
from warmside_common.services.standard import add_standard_services
from warmside_common.tasks import Tasks
from warmside_sidecar.disk.values import DiskValues
from warmside_sidecar.disk.worker import Disk
from warmside_sidecar.http.files import FileRoutes
from warmside_sidecar.link.relay import add_relays
from warmside_sidecar.link.uplink import Link
from warmside_sidecar.media_app import Media, add_media
from warmside_sidecar.memory import files as table_files
from warmside_sidecar.memory.tier import MemoryTier
from warmside_sidecar.monitoring import Monitoring
from warmside_sidecar.settings import SidecarSettings
from warmside_sidecar.values.backend import Values
from warmside_sidecar.values.claims import Claims
from warmside_sidecar.values.copies import Copies
from warmside_sidecar.values.usage import Usage

log = logging.getLogger(__name__)

_SWEEP_SECONDS = _SAVE_SECONDS = 0.1
_SEND_HITS_SECONDS = 2.0
_EXPIRE_DISK_SECONDS = 10.0
_FLOOR_SECONDS = 2.0
_MONITORING_SECONDS = 1.0
_LAST_COUNTS_SECONDS = 0.5


@asynccontextmanager
async def serving(settings: SidecarSettings) -> AsyncIterator[dict[str, object]]:
    async with AsyncExitStack() as stack:
        enter = stack.enter_async_context
        target, http_tls = socket_target(settings.run_dir), settings.http_tls.for_http() if settings.http_tls else None
        settings.credentials.check()
        stack.enter_context(owned_folder(settings.run_dir, "run", settings.group))
        http_socket = stack.enter_context(bind(settings.http, "--http"))
        table_files.withdraw(settings.run_dir)
        budget = _memory_budget(settings)
        layout = table_files.plan(budget, settings.memory_entries, settings.eviction)
        table, stamps = table_files.publish(settings.run_dir, layout, settings.group)
        memory = MemoryTier(table, stamps, layout, settings.eviction, settings.run_dir)
        stack.callback(table_files.withdraw, settings.run_dir)

        disk = disk_values = None
        if settings.disk:
            disk = await enter(
                aclosing(Disk(settings.disk_dir, settings.disk, settings.disk_floor, group=settings.group))
            )
            disk_values = await enter(aclosing(DiskValues(disk)))

        tasks, uplink = Tasks(), Link(settings.servers, settings.credentials, settings.host_name, memory.validity)
        stack.push_async_callback(tasks.cancel)
        copies = Copies(memory, disk_values, uplink.notify)
        usage = Usage(uplink, copies, budget)
        values = Values(uplink, copies, usage, tasks)
        tasks.repeat(memory.sweep, _SWEEP_SECONDS)
        tasks.repeat(usage.hits.flush, _SEND_HITS_SECONDS)
        if disk_values:
            stack.push_async_callback(copies.save_the_rest)
            tasks.repeat(copies.save_regularly, _SAVE_SECONDS)
            tasks.repeat(disk_values.remove_expired, _EXPIRE_DISK_SECONDS)
            tasks.repeat(partial(_look_after, disk_values.disk, uplink), _FLOOR_SECONDS)

        router = Router()
        add_values(router, values, Claims(uplink), usage.reads, tasks, local=values)
        add_relays(router, uplink, tasks)
        own_address = reachable(HostPort(settings.http.host, http_socket.getsockname()[1]))
        base_url = settings.public_url or f"{'https' if http_tls else 'http'}://{own_address}"
        media = await add_media(router, base_url, settings, uplink, disk, tasks)
        monitoring = Monitoring(uplink, memory, disk, usage, media)
        await monitoring.refresh()
        tasks.repeat(monitoring.refresh, _MONITORING_SECONDS)
        app = probe_app(monitoring, registry_of(monitoring.metrics), _who_may_monitor(settings), _names(settings))
        files = FileRoutes(media, settings.cors_origins)
        add_standard_services(router, monitoring)
        # This socket comes first. Otherwise a waiting client would connect to the slower one.
        await enter(serving_light(router, settings.run_dir / FAST_SOCKET_NAME))
        share(settings.run_dir / FAST_SOCKET_NAME, settings.group, 0o060)
        listener = GrpcioListener(router)
        listener.listen_on_socket(target)
        share(settings.run_dir / SOCKET_NAME, settings.group, 0o060)
        await enter(listener.serving())
        viewers = await enter(AsyncExitStack())
        http = await viewers.enter_async_context(serving_http(app, http_socket, http_tls, (ROUTE, files.handle)))
        await enter(uplink)
        stack.push_async_callback(_last_counts, usage, media)
        stack.push_async_callback(media.streams.stop)
        # HTTP starts before the Link, for the probes. It also ends before it, because its responses need the server.
        stack.push_async_callback(lambda: asyncio.gather(viewers.aclose(), router.drain(DRAIN_SECONDS)))
        stack.callback(monitoring.begin_draining)
        yield {"http": http, "run_dir": settings.run_dir}


def _who_may_monitor(settings: SidecarSettings) -> Callable[[str], bool]:
    """The access check for /metrics. It is the only route that needs one, because files need a signed URL."""
    if expected := settings.metrics_token:
        return lambda token: hmac.compare_digest(token.encode(errors="replace"), expected.encode())
    is_open = settings.insecure or is_loopback(settings.http) or bool(settings.http_tls and settings.http_tls.client_ca)
    if not is_open:
        log.warning(
            "/metrics is closed, because %s is not loopback: give --metrics-token-file or --insecure", settings.http
        )
    return lambda token: is_open


def _names(settings: SidecarSettings) -> HostNames | None:
    knows_its_callers = settings.metrics_token or (settings.http_tls and settings.http_tls.client_ca)
    return None if knows_its_callers else HostNames(settings.http, settings.http_hosts)


def _memory_budget(settings: SidecarSettings) -> int:
    if settings.memory is not None:
        return settings.memory
    budget = table_files.default_budget(settings.run_dir)
    if budget < table_files.DEFAULT_BUDGET:
        log.warning("%s is short of room, so the memory tier gets %d MiB", settings.run_dir, budget // MIB)
    return budget


async def _look_after(disk: Disk, uplink: Link) -> None:
    if disk.is_open:
        await disk.hold_floor()
    elif uplink.is_up:  # Only a server can say which of its files were deleted meanwhile.
        await disk.take_up()


async def _last_counts(usage: Usage, media: Media) -> None:
    with suppress(Error, TimeoutError):
        async with asyncio.timeout(_LAST_COUNTS_SECONDS):
            await asyncio.gather(usage.send_hits_now(), media.catalogue.views.flush())
