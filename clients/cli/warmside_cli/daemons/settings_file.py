"""A TOML file as the defaults of a command's flags. Flags and variables override it."""

import difflib
from collections.abc import Collection
from pathlib import Path
from typing import Any

import typer

from warmside import InvalidArgument
from warmside_cli.console import text


def service_commands(context: typer.Context) -> dict[str, Any]:
    """The commands that have settings."""
    root: Any = context.find_root().command
    return {name: root.get_command(context, name) for name in ("up", "server", "sidecar")}


def load(context: typer.Context, path: Path | None) -> Path | None:
    """A key at the top is for every command that has such a flag, and one in a table for that command."""
    if path is None:
        return None
    flags = {name: _parameters(command) for name, command in service_commands(context).items()}
    own = flags[context.command.name or ""]
    document = _parse(path)
    tables = {name: table for name, table in document.items() if isinstance(table, dict)}
    shared = {key: value for key, value in document.items() if key not in tables}
    _check(path, "table", tables, flags)
    _check(path, "setting", shared, {key for keys in flags.values() for key in keys})
    for name, table in tables.items():
        _check(path, f"setting of {name}", table, flags[name])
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
        raise InvalidArgument(f"{path} is not valid TOML: {error}") from None


def _parameters(command: Any) -> dict[str, str]:
    """Parameters' names by their keys in the file."""
    names = {_plain(parameter.opts[0].removeprefix("--")): parameter.name for parameter in command.params}
    return {key: name for key, name in names.items() if key != "config"}


def _check(path: Path, what: str, keys: Collection[str], known: Collection[str]) -> None:
    for key in keys:
        if _plain(key) not in known:
            similar = difflib.get_close_matches(_plain(key).lower(), known, n=1)
            hint = f"; did you mean {similar[0]!r}?" if similar else ""
            raise InvalidArgument(f"{path}: {key!r} is not a {what}{hint}")


def _plain(key: str) -> str:
    return key.replace("-", "_")


def _as_flag(value: Any) -> str:
    return ",".join(map(str, value)) if isinstance(value, list) else str(value)
