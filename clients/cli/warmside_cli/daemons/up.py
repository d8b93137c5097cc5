"""`warmside up`."""

import secrets
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from warmside.wire.address import default_run_dir
from warmside.wire.paths import local_path
from warmside_cli.console.extras import needing
from warmside_cli.console.options import setting
from warmside_cli.console.units import parse_size
from warmside_cli.daemons import security_options as security
from warmside_cli.daemons.options import (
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
    parse_address,
    parse_eviction,
    parse_log_format,
    parse_log_level,
    parse_public_url,
    secret_of,
    user_folder,
)

app = typer.Typer()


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


def _examine_up(examinations: list[object], *folders: Any, **settings: Any) -> None:
    from warmside_cli.local import doctor

    examinations.append(doctor.examine(*folders, **settings))
