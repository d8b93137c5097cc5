"""`demo`, `up` and `sidecar`. Each imports its extra only when it is used."""

import hashlib
import os
import secrets
import socket
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from warmside.wire.address import default_run_dir, usual_run_dir
from warmside.wire.credentials import Credentials, check_token
from warmside.wire.limits import check_key
from warmside.wire.paths import local_path
from warmside_cli import importing
from warmside_cli import security_options as security
from warmside_cli.options import setting
from warmside_cli.service_options import (
    DISK,
    LISTEN,
    SERVER_HTTP,
    SIDECAR_HTTP,
    Config,
    Disk,
    Eviction,
    HotViews,
    Http,
    Listen,
    LogFormat,
    LogLevel,
    MaxStreams,
    Memory,
    MemoryEntries,
    Origin,
    OriginReadOnly,
    PublicUrl,
    RunDir,
    needing,
    one_of,
    parse_address,
    parse_eviction,
    parse_log_format,
    parse_log_level,
    parse_public_url,
    secret_of,
    secret_or_file,
    user_folder,
)
from warmside_cli.units import parse_size

app = typer.Typer()


@app.command()
def demo(
    folder: Annotated[Path | None, typer.Argument(metavar="[FOLDER]")] = None,
    keep: Annotated[bool, typer.Option("--keep", help="Then stay up with some traffic, for the status page.")] = False,
) -> None:
    """Show two hosts at work on your own files, or on Python's standard library."""
    with needing("all"):
        from warmside_cli.demo import course

        course.run(folder, keep)


@app.command()
def up(
    context: typer.Context,
    data_dir: Annotated[Path | None, setting("--data-dir", "DIR", "Where everything is stored.")] = None,
    run_dir: RunDir = None,
    origin: Origin = None,
    origin_read_only: OriginReadOnly = False,
    listen: Listen = LISTEN,
    http: Http = SERVER_HTTP,
    sidecar_http: Annotated[str, setting("--sidecar-http", "HOST:PORT", "The sidecar's --http.")] = SIDECAR_HTTP,
    memory: Memory = None,
    memory_entries: MemoryEntries = None,
    eviction: Eviction = "adaptive",
    disk: Disk = DISK,
    hot_views: HotViews = 5,
    max_streams: MaxStreams = 100,
    public_url: PublicUrl = None,
    token: security.Token = None,
    token_file: security.TokenFile = None,
    tokens_file: security.TokensFile = None,
    insecure: security.Insecure = False,
    group: security.Group = None,
    log_level: LogLevel = "info",
    log_format: LogFormat = "text",
    config: Config = None,
) -> None:
    """Run everything on this machine: Valkey, Postgres, a server and a sidecar."""
    with needing("all"):
        from warmside_cli.local import up as local_up

        token = secret_of(context, "token", token, token_file) or (secrets.token_hex(32) if tokens_file else None)
        logging = {"log_level": parse_log_level(log_level), "log_format": parse_log_format(log_format)}
        run_or_examine = local_up.run if context.obj is None else partial(_examine_up, context.obj)
        run_or_examine(
            local_path(data_dir or user_folder("XDG_DATA_HOME", ".local/share")),
            local_path(run_dir or default_run_dir()),
            server={
                **logging,
                "origin": origin,
                "token": token,
                "tokens_file": tokens_file and local_path(tokens_file),
                "insecure": insecure,
                "origin_read_only": origin_read_only,
                "hot_views": hot_views,
                "max_streams": max_streams,
                "listen": parse_address(listen, "--listen"),
                "http": parse_address(http, "--http"),
            },
            sidecar={
                **logging,
                "http": parse_address(sidecar_http, "--sidecar-http"),
                "memory": None if memory is None else parse_size(memory, "--memory"),
                "memory_entries": memory_entries,
                "token": token,
                "insecure": insecure,
                "group": group,
                "public_url": parse_public_url(public_url),
                "eviction": parse_eviction(eviction),
                "disk": parse_size(disk, "--disk"),
            },
        )


@app.command()
def sidecar(
    context: typer.Context,
    servers: Annotated[str, setting("--server", "HOST:PORT,...", "Servers, tried in this order.")] = LISTEN,
    run_dir: RunDir = None,
    disk_dir: Annotated[Path | None, setting("--disk-dir", "DIR", "The folder of the SSD tier.")] = None,
    http: Http = SIDECAR_HTTP,
    memory: Memory = None,
    memory_entries: MemoryEntries = None,
    eviction: Eviction = "adaptive",
    disk: Disk = DISK,
    disk_floor: Annotated[str, setting("--disk-floor", "SIZE", "What must stay free on the real disk.")] = "256MiB",
    host_name: Annotated[str | None, setting("--host-name", "NAME", "Names it in reports and for slots.")] = None,
    public_url: PublicUrl = None,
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
    insecure: security.Insecure = False,
    metrics_token: Annotated[str | None, setting("--metrics-token", "TEXT", "What /metrics is to ask for.")] = None,
    metrics_token_file: Annotated[Path | None, setting("--metrics-token-file", "FILE", "Holds it.")] = None,
    group: security.Group = None,
    log_level: LogLevel = "info",
    log_format: LogFormat = "text",
    config: Config = None,
) -> None:
    """Run this host's sidecar."""
    with needing("sidecar"), importing.quickly():
        from warmside_common.process import lifecycle
        from warmside_common.process.folders import group_id
        from warmside_sidecar import doctor
        from warmside_sidecar.app import serving
        from warmside_sidecar.settings import SidecarSettings

    run_dir = local_path(run_dir or default_run_dir())
    usual_name = socket.gethostname() + ("" if run_dir == usual_run_dir() else f":{ascii(str(run_dir))[1:-1]}")
    own_name = hashlib.sha256(os.fsencode(run_dir)).hexdigest()[:12]
    token, token_file = secret_or_file(context, "token", token, token_file)
    metrics_token = secret_of(context, "metrics_token", metrics_token, metrics_token_file)
    settings = SidecarSettings(
        servers=[parse_address(address, "--server") for address in servers.split(",")],
        run_dir=run_dir,
        disk_dir=local_path(disk_dir or user_folder("XDG_CACHE_HOME", ".cache") / own_name),
        http=parse_address(http, "--http"),
        memory=None if memory is None else parse_size(memory, "--memory"),
        memory_entries=memory_entries,
        eviction=parse_eviction(eviction),
        disk=parse_size(disk, "--disk"),
        disk_floor=parse_size(disk_floor, "--disk-floor"),
        host_name=check_key(host_name or usual_name, "host name"),
        public_url=parse_public_url(public_url),
        cors_origins=frozenset(filter(None, (origin.strip().rstrip("/") for origin in cors_origins.split(",")))),
        stale_files=one_of(stale_files, ("serve", "refuse"), "--stale-files") == "serve",
        credentials=Credentials(
            security.calling_tls(tls_ca, tls_cert, tls_key), token and check_token(token), token_file
        ),
        http_tls=security.listener_tls("--http-tls", http_tls_cert, http_tls_key, http_tls_client_ca),
        metrics_token=None if metrics_token is None else check_token(metrics_token),
        insecure=insecure,
        group=group_id(group) if group else None,
    )
    logging = parse_log_level(log_level), parse_log_format(log_format)
    if context.obj is None:
        lifecycle.run("sidecar", serving(settings), *logging)
    else:  # For `doctor`.
        context.obj.append(doctor.examine(settings))


def _examine_up(examinations: list[object], *folders: Any, **settings: Any) -> None:
    from warmside_cli.local import doctor

    examinations.append(doctor.examine(*folders, **settings))
