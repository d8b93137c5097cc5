"""The options that `up`, `server` and `sidecar` share, and how they are read."""

import os
from collections.abc import Callable, Collection
from contextlib import suppress
from inspect import Parameter, signature
from pathlib import Path
from typing import Annotated, TypeVar
from urllib.parse import urlsplit

import typer

from warmside import InvalidArgument
from warmside.wire.address import HostPort
from warmside.wire.credentials import check_secret_file
from warmside_cli.console import text
from warmside_cli.console.options import declare_flags, one_of, setting
from warmside_cli.daemons import settings_file

LISTEN, SERVER_HTTP, SIDECAR_HTTP = "127.0.0.1:7400", "127.0.0.1:7401", "127.0.0.1:7402"
_Command = TypeVar("_Command", bound=Callable[..., None])
_PRECEDENCE = ("COMMANDLINE", "ENVIRONMENT", "DEFAULT_MAP")

Config = Annotated[
    Path | None, setting("--config", "FILE", "A TOML file of settings.", is_eager=True, callback=settings_file.load)
]
LogLevel = Annotated[str, setting("--log-level", "LEVEL", "debug, info, warning or error.")]
LogFormat = Annotated[str, setting("--log-format", "text|json", "For people, or a JSON object on each line.")]
Http = Annotated[str, setting("--http", "HOST:PORT", "For probes and metrics, and the status page or files.")]
PublicUrl = Annotated[str | None, setting("--public-url", "URL", "How viewers reach the sidecars' HTTP ports.")]


def taking_flags_of(*readers: Callable[..., object], without: Collection[str] = ()) -> Callable[[_Command], _Command]:
    """Give a command the flags of other functions, as `**flags` before its own, so that each is declared once."""

    def decorate(command: _Command) -> _Command:
        context, *own, _ = signature(command).parameters.values()
        found = [parameter for reader in readers for parameter in list(signature(reader).parameters.values())[1:]]
        by_name: dict[str, Parameter] = {}
        for parameter in (context, *(each for each in found if each.name not in without), *own):
            by_name.setdefault(parameter.name, parameter.replace(kind=Parameter.KEYWORD_ONLY))
        declare_flags(command, list(by_name.values()))
        return command

    return decorate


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


def parse_logging(level: str, form: str) -> tuple[str, str]:
    levels, forms = ("debug", "info", "warning", "error"), ("text", "json")
    return one_of(level, levels, "--log-level"), one_of(form, forms, "--log-format")


def parse_public_url(given: str | None) -> str | None:
    with suppress(ValueError):
        parts = urlsplit(given or "")
        if not given or (parts.scheme in ("http", "https") and parts.hostname and not (parts.query or parts.fragment)):
            return given
    raise InvalidArgument(f"--public-url is like https://media.example.com/cache, not {given!r}")
