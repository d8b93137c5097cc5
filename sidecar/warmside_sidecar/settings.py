"""A sidecar's settings. docs/settings.md explains each."""

from dataclasses import dataclass, field
from pathlib import Path

from warmside.wire.address import HostPort
from warmside.wire.credentials import Credentials
from warmside_common.process.tls import ListenerTls


@dataclass(frozen=True)
class SidecarSettings:
    servers: list[HostPort]
    run_dir: Path
    disk_dir: Path
    http: HostPort
    memory: int | None
    """None for the default, which shrinks to fit the run folder."""
    memory_entries: int | None
    eviction: str
    disk: int
    disk_floor: int
    host_name: str
    public_url: str | None
    cors_origins: frozenset[str]
    stale_files: bool
    credentials: Credentials
    http_tls: ListenerTls | None
    metrics_token: str | None = field(repr=False)
    insecure: bool
    http_hosts: frozenset[str]
    group: int | None
