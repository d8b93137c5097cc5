"""The commands that run Warmside. Each imports its extra only when it is used."""

import hashlib
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from warmside import InvalidArgument
from warmside.wire.address import HostPort, default_run_dir
from warmside_cli import settings_file, text
from warmside_cli.options import setting
from warmside_cli.units import parse_duration, parse_size

app = typer.Typer()

_LISTEN, _SERVER_HTTP, _SIDECAR_HTTP = "127.0.0.1:7400", "127.0.0.1:7401", "127.0.0.1:7402"
_DISK = "10GB"
_PRECEDENCE = ("COMMANDLINE", "ENVIRONMENT", "DEFAULT_MAP")
_SHORTEST_LEASE, _LONGEST_LEASE = 0.5, 30.0

Config = Annotated[
    Path | None, setting("--config", "FILE", "A TOML file of settings.", is_eager=True, callback=settings_file.load)
]
LogLevel = Annotated[str, setting("--log-level", "LEVEL", "debug, info, warning or error.")]
Origin = Annotated[str | None, setting("--origin", "FOLDER", "Where files live.")]
Listen = Annotated[str, setting("--listen", "HOST:PORT", "The server's gRPC address. Port 0 picks a free one.")]
Http = Annotated[str, setting("--http", "HOST:PORT", "Where /healthz, /readyz and /metrics are.")]
RunDir = Annotated[Path | None, setting("--run-dir", "DIR", "For the socket and the shared table; best on tmpfs.")]
Memory = Annotated[str | None, setting("--memory", "SIZE", "The memory budget, or 0 for none. Default: 256MiB.")]
MemoryEntries = Annotated[int | None, setting("--memory-entries", "N", "The most entries in memory.", min=1)]
Eviction = Annotated[str, setting("--eviction", "POLICY", "s3fifo, which resists scans, or lru.")]
Disk = Annotated[str, setting("--disk", "SIZE", "The SSD budget, or 0 for none.")]


@app.command()
def demo(folder: Annotated[Path | None, typer.Argument(metavar="[FOLDER]")] = None) -> None:
    """Show two hosts at work on your own files, or on Python's standard library."""
    with _needing("all"):
        from warmside_cli.local import demo as local_demo

        local_demo.run(folder)


@app.command()
def up(
    data_dir: Annotated[Path | None, setting("--data-dir", "DIR", "Where everything is stored.")] = None,
    run_dir: RunDir = None,
    origin: Origin = None,
    listen: Listen = _LISTEN,
    http: Http = _SERVER_HTTP,
    sidecar_http: Annotated[str, setting("--sidecar-http", "HOST:PORT", "The sidecar's --http.")] = _SIDECAR_HTTP,
    memory: Memory = None,
    memory_entries: MemoryEntries = None,
    eviction: Eviction = "s3fifo",
    disk: Disk = _DISK,
    log_level: LogLevel = "info",
    config: Config = None,
) -> None:
    """Run everything on this machine: Valkey, Postgres, a server and a sidecar."""
    with _needing("all"):
        from warmside_cli.local import up as local_up

        local_up.run(
            (data_dir or _user_folder("XDG_DATA_HOME", ".local/share")).expanduser().absolute(),
            (run_dir or default_run_dir()).expanduser().absolute(),
            log_level=_log_level(log_level),
            server={"origin": origin, "listen": _address(listen, "--listen"), "http": _address(http, "--http")},
            sidecar={
                "http": _address(sidecar_http, "--sidecar-http"),
                "memory": None if memory is None else parse_size(memory, "--memory"),
                "memory_entries": memory_entries,
                "eviction": _eviction(eviction),
                "disk": parse_size(disk, "--disk"),
            },
        )


@app.command()
def server(
    context: typer.Context,
    redis: Annotated[str | None, setting("--redis", "URL", "Like redis://:password@host:6379/0.")] = None,
    postgres: Annotated[str | None, setting("--postgres", "URL", "Like postgresql://user@host/database.")] = None,
    redis_file: Annotated[Path | None, setting("--redis-file", "FILE", "Holds the Redis URL.")] = None,
    postgres_file: Annotated[Path | None, setting("--postgres-file", "FILE", "Holds the Postgres URL.")] = None,
    origin: Origin = None,
    listen: Listen = _LISTEN,
    http: Http = _SERVER_HTTP,
    advertise: Annotated[
        str | None, setting("--advertise", "HOST:PORT", "How other servers reach this one. Default: --listen.")
    ] = None,
    lease: Annotated[str, setting("--lease", "TIME", "How long a dead host can delay a write.")] = "3s",
    directory_entries: Annotated[
        int, setting("--directory-entries", "N", "The most copies on sidecars to keep track of.", min=1)
    ] = 2_000_000,
    connect_timeout: Annotated[
        str, setting("--connect-timeout", "TIME", "How long to wait for Redis and Postgres at the start.")
    ] = "5s",
    log_level: LogLevel = "info",
    config: Config = None,
) -> None:
    """Run a server, in front of Redis, Postgres and the origin."""
    with _needing("server"):
        from warmside.hosting import process
        from warmside_server.app import serving
        from warmside_server.settings import ServerSettings

    settings = ServerSettings(
        redis=_secret(context, "redis", redis, redis_file),
        postgres=_secret(context, "postgres", postgres, postgres_file),
        origin=origin,
        listen=_address(listen, "--listen"),
        http=_address(http, "--http"),
        advertise=_address(advertise, "--advertise") if advertise else None,
        lease=parse_duration(lease, "--lease"),
        directory_entries=directory_entries,
        connect_timeout=parse_duration(connect_timeout, "--connect-timeout"),
    )
    if not _SHORTEST_LEASE <= settings.lease <= _LONGEST_LEASE:
        raise InvalidArgument(f"--lease is from {_SHORTEST_LEASE:g}s to {_LONGEST_LEASE:g}s, not {lease}")
    process.run("server", serving(settings), _log_level(log_level))


@app.command()
def sidecar(
    servers: Annotated[str, setting("--server", "HOST:PORT,...", "Servers, tried in this order.")] = _LISTEN,
    run_dir: RunDir = None,
    disk_dir: Annotated[Path | None, setting("--disk-dir", "DIR", "The folder of the SSD tier.")] = None,
    http: Http = _SIDECAR_HTTP,
    memory: Memory = None,
    memory_entries: MemoryEntries = None,
    eviction: Eviction = "s3fifo",
    disk: Disk = _DISK,
    log_level: LogLevel = "info",
    config: Config = None,
) -> None:
    """Run this host's sidecar."""
    with _needing("sidecar"):
        from warmside.hosting import process
        from warmside_sidecar.app import serving
        from warmside_sidecar.settings import SidecarSettings

    run_dir = (run_dir or default_run_dir()).expanduser().absolute()
    own_name = hashlib.sha256(os.fsencode(run_dir)).hexdigest()[:12]
    settings = SidecarSettings(
        servers=[_address(address, "--server") for address in servers.split(",")],
        run_dir=run_dir,
        disk_dir=(disk_dir or _user_folder("XDG_CACHE_HOME", ".cache") / own_name).expanduser(),
        http=_address(http, "--http"),
        memory=None if memory is None else parse_size(memory, "--memory"),
        memory_entries=memory_entries,
        eviction=_eviction(eviction),
        disk=parse_size(disk, "--disk"),
    )
    process.run("sidecar", serving(settings), _log_level(log_level))


@contextmanager
def _needing(extra: str) -> Iterator[None]:
    if sys.version_info < (3, 11):
        raise InvalidArgument(f"this command needs Python 3.11 or later, and the extra warmside[{extra}]")
    try:
        yield
    except ModuleNotFoundError as error:
        raise InvalidArgument(
            f"this command needs the extra warmside[{extra}], for {error.name} is missing; "
            f"in a checkout: pip install '.[{extra}]'"
        ) from None


def _user_folder(variable: str, fallback: str) -> Path:
    return Path(os.environ.get(variable) or Path.home() / fallback) / "warmside"


def _address(given: str, flag: str) -> HostPort:
    try:
        return HostPort.parse(given)
    except InvalidArgument as error:
        raise InvalidArgument(f"{flag}: {error}") from None


def _secret(context: typer.Context, name: str, given: str | None, file: Path | None) -> str:
    flag = f"--{name}"
    if given and file:
        sources = (context.get_parameter_source(parameter) for parameter in (name, f"{name}_file"))
        direct, indirect = (_PRECEDENCE.index(source.name if source else "DEFAULT_MAP") for source in sources)
        if direct == indirect:
            raise InvalidArgument(f"give {flag} or {flag}-file, not both")
        file = file if indirect < direct else None
    if secret := text.decode(text.read_bytes(file), file).strip() if file else given:
        return secret
    raise InvalidArgument(f"a server needs {flag} URL or {flag}-file; `warmside up` brings its own")


def _one_of(given: str, choices: tuple[str, ...], flag: str) -> str:
    if given.lower() not in choices:
        raise InvalidArgument(f"{flag} is one of {', '.join(choices)}, not {given!r}")
    return given.lower()


def _eviction(given: str) -> str:
    return _one_of(given, ("s3fifo", "lru"), "--eviction")


def _log_level(given: str) -> str:
    return _one_of(given, ("debug", "info", "warning", "error"), "--log-level")
