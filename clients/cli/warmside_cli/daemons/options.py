"""The options that `up`, `server` and `sidecar` share, and how they are read."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Annotated
from urllib.parse import urlsplit

import typer

from warmside import InvalidArgument
from warmside.wire.address import HostPort
from warmside.wire.credentials import check_secret_file
from warmside_cli.console import text
from warmside_cli.console.options import one_of, setting
from warmside_cli.daemons import settings_file

LISTEN, SERVER_HTTP, SIDECAR_HTTP = "127.0.0.1:7400", "127.0.0.1:7401", "127.0.0.1:7402"
DISK = "10GB"
_PRECEDENCE = ("COMMANDLINE", "ENVIRONMENT", "DEFAULT_MAP")

Config = Annotated[
    Path | None, setting("--config", "FILE", "A TOML file of settings.", is_eager=True, callback=settings_file.load)
]
LogLevel = Annotated[str, setting("--log-level", "LEVEL", "debug, info, warning or error.")]
LogFormat = Annotated[str, setting("--log-format", "text|json", "For people, or a JSON object on each line.")]
Origin = Annotated[
    str | None,
    setting(
        "--origin", "WHERE", "A folder, smb://user@host:445/share/folder, or s3://bucket/prefix.", holds_secret=True
    ),
]
OriginReadOnly = Annotated[bool, setting("--origin-read-only", "", "Never store or remove anything there.")]
Listen = Annotated[str, setting("--listen", "HOST:PORT", "The server's gRPC address. Port 0 picks a free one.")]
Http = Annotated[str, setting("--http", "HOST:PORT", "For probes and metrics, and the status page or files.")]
RunDir = Annotated[Path | None, setting("--run-dir", "DIR", "For the sockets and the shared table; best on tmpfs.")]
Memory = Annotated[str | None, setting("--memory", "SIZE", "The memory budget, or 0 for none. Default: 256MiB.")]
MemoryEntries = Annotated[int | None, setting("--memory-entries", "N", "The most entries in memory.", min=1)]
Eviction = Annotated[str, setting("--eviction", "POLICY", "adaptive or s3fifo, which resist scans, or lru.")]
Disk = Annotated[str, setting("--disk", "SIZE", "The SSD budget, or 0 for none.")]
HotViews = Annotated[int, setting("--hot-views", "N", "This many views make a file hot.", min=1)]
MaxStreams = Annotated[int, setting("--max-streams", "N", "The fleet's slots.", min=1, max=1_000_000)]
PublicUrl = Annotated[str | None, setting("--public-url", "URL", "How viewers reach the sidecars' HTTP ports.")]


def user_folder(variable: str, fallback: str) -> Path:
    return Path(os.environ.get(variable) or Path.home() / fallback) / "warmside"


def parse_address(given: str, flag: str) -> HostPort:
    try:
        return HostPort.parse(given)
    except InvalidArgument as error:
        raise InvalidArgument(f"{flag}: {error}") from None


def secret_of(context: typer.Context, name: str, given: str | None, file: Path | None) -> str | None:
    given, file = secret_or_file(context, name, given, file)
    return text.read_setting(file).strip() if file else given


def password_of(context: typer.Context, name: str, given: str | None, file: Path | None) -> str | None:
    """Unlike a token or a URL, a password may start or end with a space."""
    given, file = secret_or_file(context, name, given, file)
    return text.read_setting(file).rstrip("\r\n") if file else given


def secret_or_file(
    context: typer.Context, name: str, given: str | None, file: Path | None
) -> tuple[str | None, Path | None]:
    """Return at most one of them. A flag overrides a variable, and a variable overrides the file."""
    flag = f"--{name.replace('_', '-')}"
    if given and file:
        sources = (context.get_parameter_source(parameter) for parameter in (name, f"{name}_file"))
        direct, indirect = (_PRECEDENCE.index(source.name if source else "DEFAULT_MAP") for source in sources)
        if direct == indirect:
            raise InvalidArgument(f"give {flag} or {flag}-file, not both")
        file = file if indirect < direct else None
    if file:
        check_secret_file(file, f"{flag}-file")
    return None if file else given, file


def parse_eviction(given: str) -> str:
    return one_of(given, ("adaptive", "s3fifo", "lru"), "--eviction")


def parse_log_level(given: str) -> str:
    return one_of(given, ("debug", "info", "warning", "error"), "--log-level")


def parse_log_format(given: str) -> str:
    return one_of(given, ("text", "json"), "--log-format")


def parse_public_url(given: str | None) -> str | None:
    with suppress(ValueError):
        parts = urlsplit(given or "")
        if not given or (parts.scheme in ("http", "https") and parts.hostname and not (parts.query or parts.fragment)):
            return given
    raise InvalidArgument(f"--public-url is like https://media.example.com/cache, not {given!r}")
