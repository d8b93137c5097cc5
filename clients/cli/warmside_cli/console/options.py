"""The options that several commands share."""

from typing import Annotated, Any

import typer

from warmside import InvalidArgument


def setting(flag: str, metavar: str, text: str, *aliases: str, **more: Any) -> Any:
    """An option that is also a WARMSIDE_* variable."""
    variable = "WARMSIDE_" + flag.removeprefix("--").replace("-", "_").upper()
    return typer.Option(flag, *aliases, envvar=variable, metavar=metavar, help=text, **more)


def one_of(given: str, choices: tuple[str, ...], flag: str) -> str:
    if given.lower() not in choices:
        raise InvalidArgument(f"{flag} is one of {', '.join(choices)}, not {given!r}")
    return given.lower()


Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Wait = Annotated[str, typer.Option(metavar="TIME", help="How long to wait for another holder.")]
Fence = Annotated[int | None, typer.Option(metavar="TOKEN", help="Only while this token holds its lock.")]
