"""`warmside sidecar`."""

import hashlib
import os
import socket
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from warmside.wire.address import default_run_dir, usual_run_dir
from warmside.wire.credentials import Credentials, check_token
from warmside.wire.limits import check_key
from warmside.wire.paths import local_path
from warmside_cli.console.extras import needing
from warmside_cli.console.options import one_of, setting
from warmside_cli.console.units import parse_size
from warmside_cli.daemons import importing, options
from warmside_cli.daemons import security_options as security

if TYPE_CHECKING:
    from warmside_sidecar.settings import SidecarSettings

app = typer.Typer()


def sidecar_settings(
    context: typer.Context,
    servers: Annotated[
        str, setting("--server", "HOST:PORT,...", "Servers. A name stands for all its addresses.")
    ] = options.LISTEN,
    run_dir: Annotated[
        Path | None, setting("--run-dir", "DIR", "For the sockets and the shared table; best on tmpfs.")
    ] = None,
    disk_dir: Annotated[Path | None, setting("--disk-dir", "DIR", "The folder of the SSD tier.")] = None,
    http: options.Http = options.SIDECAR_HTTP,
    memory: Annotated[
        str | None, setting("--memory", "SIZE", "The memory budget, or 0 for none. Default: 256MiB.")
    ] = None,
    memory_entries: Annotated[
        int | None, setting("--memory-entries", "N", "The most entries in memory.", min=1)
    ] = None,
    eviction: Annotated[
        str, setting("--eviction", "POLICY", "adaptive or s3fifo, which resist scans, or lru.")
    ] = "adaptive",
    disk: Annotated[str, setting("--disk", "SIZE", "The SSD budget, or 0 for none.")] = "10GB",
    disk_floor: Annotated[
        str, setting("--disk-floor", "SIZE", "The space that must stay free on the real disk.")
    ] = "256MiB",
    host_name: Annotated[str | None, setting("--host-name", "NAME", "Names it in reports and for slots.")] = None,
    public_url: options.PublicUrl = None,
    cors_origins: Annotated[
        str, setting("--cors-origins", "URL,...", "Pages whose scripts may read files, or *.")
    ] = "",
    stale_files: Annotated[str, setting("--stale-files", "serve|refuse", "Files on SSD, through an outage.")] = "serve",
    token: security.Token = None,
    token_file: security.TokenFile = None,
    tls_cert: security.TlsCert = None,
    tls_key: security.TlsKey = None,
    tls_ca: security.TlsCa = None,
    http_tls_cert: security.HttpTlsCert = None,
    http_tls_key: security.HttpTlsKey = None,
    http_tls_client_ca: security.HttpTlsClientCa = None,
    http_hosts: security.HttpHosts = "",
    insecure: security.Insecure = False,
    metrics_token: Annotated[
        str | None, setting("--metrics-token", "TEXT", "The bearer token that /metrics requires.", holds_secret=True)
    ] = None,
    metrics_token_file: Annotated[Path | None, setting("--metrics-token-file", "FILE", "Holds it.")] = None,
    group: Annotated[str | None, setting("--group", "NAME", "Lets this group's apps use the sidecar.")] = None,
) -> "SidecarSettings":
    from warmside_common.process.folders import group_id
    from warmside_sidecar.settings import SidecarSettings

    run_dir = local_path(run_dir or default_run_dir())
    usual_name = socket.gethostname() + ("" if run_dir == usual_run_dir() else f":{ascii(str(run_dir))[1:-1]}")
    own_name = hashlib.sha256(os.fsencode(run_dir)).hexdigest()[:12]
    token, token_file = options.secret_or_file(context, "token", token, token_file)
    metrics_token = options.secret_of(context, "metrics_token", metrics_token, metrics_token_file)
    return SidecarSettings(
        servers=[options.parse_address(address, "--server") for address in servers.split(",")],
        run_dir=run_dir,
        disk_dir=local_path(disk_dir or options.user_folder("XDG_CACHE_HOME", ".cache") / own_name),
        http=options.parse_address(http, "--http"),
        memory=None if memory is None else parse_size(memory, "--memory"),
        memory_entries=memory_entries,
        eviction=one_of(eviction, ("adaptive", "s3fifo", "lru"), "--eviction"),
        disk=parse_size(disk, "--disk"),
        disk_floor=parse_size(disk_floor, "--disk-floor"),
        host_name=check_key(host_name or usual_name, "host name"),
        public_url=options.parse_public_url(public_url),
        cors_origins=frozenset(filter(None, (origin.strip().rstrip("/") for origin in cors_origins.split(",")))),
        stale_files=one_of(stale_files, ("serve", "refuse"), "--stale-files") == "serve",
        credentials=Credentials(
            security.calling_tls(tls_ca, tls_cert, tls_key), token and check_token(token), token_file
        ),
        http_tls=security.listener_tls("--http-tls", http_tls_cert, http_tls_key, http_tls_client_ca),
        metrics_token=None if metrics_token is None else check_token(metrics_token),
        insecure=insecure,
        http_hosts=security.http_hosts(http_hosts),
        group=group_id(group) if group else None,
    )


@app.command()
@options.taking_flags_of(sidecar_settings)
def sidecar(
    context: typer.Context,
    log_level: options.LogLevel = "info",
    log_format: options.LogFormat = "text",
    config: options.Config = None,
    **flags: Any,
) -> None:
    """Run this host's sidecar."""
    with needing("sidecar"), importing.quickly():
        from warmside_common.process import lifecycle
        from warmside_sidecar import doctor
        from warmside_sidecar.app import serving

    settings = sidecar_settings(context, **flags)
    logging = options.parse_logging(log_level, log_format)
    if context.obj is None:
        lifecycle.run("sidecar", serving(settings), *logging)
    else:  # For `doctor`.
        context.obj.append(doctor.examine(settings))
