"""A TOML file as the defaults of a command's flags. Flags and variables override it."""

import difflib
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import typer

from warmside import InvalidArgument
from warmside.wire.passwords import shown
from warmside_cli.console import text
from warmside_cli.console.options import refuse_password

_PROTECTIONS = ("token", "metrics_token", "tls_", "http_tls_", "origin_read_only", "stale_files")
"""The beginnings of the settings that restrict access."""


def service_commands(context: typer.Context) -> dict[str, Any]:
    """The commands that have settings."""
    root: Any = context.find_root().command
    return {name: root.get_command(context, name) for name in ("up", "server", "sidecar")}


def load(context: typer.Context, path: Path | None) -> Path | None:
    """A key at the top is for every command that has such a flag, and one in a table for that command."""
    if path is None:
        return None
    refuse_password(path, "--config")
    flags = {name: _parameters(command) for name, command in service_commands(context).items()}
    own = flags[context.command.name or ""]
    document = _parse(path)
    tables = {name: table for name, table in document.items() if isinstance(table, dict)}
    shared = {key: value for key, value in document.items() if key not in tables}
    _check(path, "table", tables, flags)
    _check(path, "setting", shared, {key for keys in flags.values() for key in keys})
    for name, table in tables.items():
        _check(path, f"setting of {name}", table, flags[name])
    if context.command.name == "up":
        _refuse_unread_protections(path, tables)
    chosen = [*shared.items(), *tables.get(context.command.name or "", {}).items()]
    context.default_map = {own[_plain(key)]: _as_flag(value) for key, value in chosen if _plain(key) in own}
    return path


def _parse(path: Path) -> dict[str, Any]:
    try:
        import tomllib
    except ModuleNotFoundError:
        raise InvalidArgument("servers and sidecars need Python 3.11 or later") from None
    try:
        return tomllib.loads("\n".join(text.read_setting(path).splitlines()))
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"\(at .*\)$", str(error))  # The rest of the message can quote a secret.
        raise InvalidArgument(f"{path} is not valid TOML {place[0] if place else ''}".strip()) from None


def _refuse_unread_protections(path: Path, tables: dict[str, dict[str, Any]]) -> None:
    """`up` runs a server and a sidecar, so a user may expect their tables to protect it."""
    decided = {_plain(key).removesuffix("_file") for key in tables.get("up", {})}
    for name in ("server", "sidecar"):
        for key in tables.get(name, {}):
            if _plain(key).startswith(_PROTECTIONS) and _plain(key).removesuffix("_file") not in decided:
                raise InvalidArgument(
                    f"{path}: `up` does not read [{name}], so its {key!r} would protect nothing: set it under [up] too"
                )


def _parameters(command: Any) -> dict[str, str]:
    """Parameters' names by their keys in the file."""
    names = {_plain(parameter.opts[0].removeprefix("--")): parameter.name for parameter in command.params}
    return {key: name for key, name in names.items() if key != "config"}


def _check(path: Path, what: str, keys: Collection[str], known: Collection[str]) -> None:
    for key in keys:
        if _plain(key) not in known:
            similar = difflib.get_close_matches(_plain(key).lower(), known, n=1)
            hint = f"; did you mean {similar[0]!r}?" if similar else ""
            raise InvalidArgument(f"{path}: {shown(key)!r} is not a {what}{hint}")


def _plain(key: str) -> str:
    return key.replace("-", "_")


def _as_flag(value: Any) -> str:
    return ",".join(map(str, value)) if isinstance(value, list) else str(value)
