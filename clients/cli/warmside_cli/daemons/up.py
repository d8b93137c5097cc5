"""`warmside up`."""

from collections.abc import Callable
from inspect import signature
from pathlib import Path
from typing import Annotated, Any

import typer

from warmside.wire.address import default_run_dir
from warmside.wire.credentials import SYSTEM
from warmside.wire.paths import local_path
from warmside_cli.console.extras import needing
from warmside_cli.console.options import setting
from warmside_cli.daemons import options
from warmside_cli.daemons.server import server_settings
from warmside_cli.daemons.sidecar import sidecar_settings

app = typer.Typer()

_OWN_CONNECTIONS = ("redis", "redis_file", "postgres", "postgres_file", "servers", "private_token")
_STORES_SECONDS = "30"


@app.command()
@options.taking_flags_of(server_settings, sidecar_settings, without=_OWN_CONNECTIONS)
def up(
    context: typer.Context,
    data_dir: Annotated[Path | None, setting("--data-dir", "DIR", "Where everything is stored.")] = None,
    sidecar_http: Annotated[
        str, setting("--sidecar-http", "HOST:PORT", "The sidecar's --http.")
    ] = options.SIDECAR_HTTP,
    log_level: options.LogLevel = "info",
    log_format: options.LogFormat = "text",
    config: options.Config = None,
    **flags: Any,
) -> None:
    """Run everything on this machine: Valkey, Postgres, a server and a sidecar."""
    with needing("all"):
        from warmside_cli.local import up as local_up
        from warmside_server.access.private_token import new_private_token

        data_dir = local_path(data_dir or options.user_folder("XDG_DATA_HOME", ".local/share"))
        flags = _for_children(context, flags, data_dir)
        log_level, log_format = options.parse_logging(log_level, log_format)
        logging = {"log_level": log_level, "log_format": log_format}
        options.parse_address(sidecar_http, "--sidecar-http")
        server = _flags_for(server_settings, flags)
        sidecar = _flags_for(sidecar_settings, flags | {"http": sidecar_http})
        if not flags["insecure"] or flags["token"] or flags["token_file"] or flags["tokens_file"]:
            server["private_token"] = sidecar["token"] = new_private_token()
            sidecar["token_file"] = None
        # The children read their flags themselves. This finds a mistake before the engines start.
        settings = server_settings(context, **server, redis="own", postgres="own"), sidecar_settings(context, **sidecar)
        if context.obj is None:
            local_up.run(data_dir, *settings, server | logging, sidecar | logging)
        else:  # For `doctor`.
            from warmside_cli.local import doctor

            context.obj.append(doctor.examine(data_dir, *settings))


def _for_children(context: typer.Context, flags: dict[str, Any], data_dir: Path) -> dict[str, Any]:
    """Fill in this command's defaults, read the secrets, and make paths absolute."""
    flags = {name: local_path(value) if isinstance(value, Path) else value for name, value in flags.items()}
    flags["token"], flags["token_file"] = options.secret_or_file(context, "token", flags["token"], flags["token_file"])
    for name, read in (("metrics_token", options.secret_of), ("origin_password", options.password_of)):
        flags[name] = read(context, name, flags[name], flags.pop(f"{name}_file"))
    if flags["origin"] and "://" not in flags["origin"]:
        flags["origin"] = str(local_path(flags["origin"]))
    if flags["tls_ca"] not in (None, SYSTEM):
        flags["tls_ca"] = str(local_path(flags["tls_ca"]))
    flags["run_dir"] = flags["run_dir"] or local_path(default_run_dir())
    flags["disk_dir"] = flags["disk_dir"] or data_dir / "disk"
    flags["connect_timeout"] = flags["connect_timeout"] or _STORES_SECONDS
    return flags


def _flags_for(reader: Callable[..., object], flags: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if name in signature(reader).parameters}
