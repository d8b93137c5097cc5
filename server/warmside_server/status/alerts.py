"""The alerts of the status page. deploy/prometheus/alerts.yml has the same for Prometheus. No I/O."""

from collections.abc import Iterator

from warmside.v1.status_pb2 import Alert, GetStatusResponse
from warmside_common.process.health import DOWN

_MIN_OPENINGS = 20
_UNREACHABLE = {"origin": "WarmsideNasUnreachable", "redis": "WarmsideRedisDown", "postgres": "WarmsidePostgresDown"}


def alerts_of(status: GetStatusResponse) -> Iterator[Alert]:
    """Yield the alerts, the most severe first."""
    for server in status.servers:
        for dependency in server.dependencies:
            if dependency.state == DOWN:
                text = f"The server at {server.address} cannot use its {dependency.name}"
                yield Alert(name=_UNREACHABLE[dependency.name], severity="critical", text=text)
    for slow in status.slow_hosts:
        if slow.delay_seconds > 1:
            text = f"The host {slow.name} has delayed writes for {slow.delay_seconds:.1f} s of the last minute"
            yield Alert(name="WarmsideSlowHost", severity="warning", text=text)
    for host in status.hosts:
        if host.disk_fill > 0.95:
            state = f"{host.disk_fill:.0%} full" if host.disk_max_bytes else "full, so its sidecar runs without it"
            yield Alert(name="WarmsideSsdFull", severity="warning", text=f"The SSD of {host.name} is {state}")
    hits = sum(step.file_hits for step in status.history)
    openings = hits + sum(step.file_misses for step in status.history)
    if openings >= _MIN_OPENINGS and hits < 0.7 * openings:
        text = f"{hits / openings:.0%} of the files opened in the last 10 minutes were on an SSD"
        yield Alert(name="WarmsideSsdHitRateLow", severity="warning", text=text)
    slots = status.slots
    if slots.queued > 20:
        yield Alert(
            name="WarmsideQueueLong", severity="warning", text=f"{slots.queued:,} viewers are waiting for a slot"
        )
    if slots.active > 0.9 * slots.limit:
        yield Alert(
            name="WarmsideStreamsHigh", severity="info", text=f"{slots.active:,} of {slots.limit:,} slots are taken"
        )
