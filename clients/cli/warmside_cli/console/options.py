"""The options that several commands share."""

from collections.abc import Callable, Sequence
from inspect import Parameter, Signature
from typing import Annotated, Any

import typer

from warmside import InvalidArgument
from warmside.wire.passwords import holds_password

_PROTECTIONS = ("--token", "--metrics-token", "--tls-ca")
"""An unset shell variable must not turn one of these off."""


def setting(flag: str, metavar: str, text: str, *aliases: str, holds_secret: bool = False, **more: Any) -> Any:
    """An option that is also a WARMSIDE_* variable. Only one that `holds_secret` takes what looks like a password."""

    def check(value: Any) -> Any:
        if not holds_secret:
            refuse_password(value, flag)
        if value == "" and flag in _PROTECTIONS:
            raise InvalidArgument(f"{flag} is empty: give it a value, or leave it out")
        return value

    variable = "WARMSIDE_" + flag.removeprefix("--").replace("-", "_").upper()
    return typer.Option(flag, *aliases, envvar=variable, metavar=metavar, help=text, **{"callback": check, **more})


def refuse_password(value: object, flag: str) -> None:
    """Errors, logs and reports show the values of settings."""
    if holds_password(value):
        raise InvalidArgument(f"{flag} cannot take a URL with a login, a password or a key")


def one_of(given: str, choices: tuple[str, ...], flag: str) -> str:
    if given.lower() not in choices:
        raise InvalidArgument(f"{flag} is one of {', '.join(choices)}, not {given!r}")
    return given.lower()


Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Wait = Annotated[str, typer.Option(metavar="TIME", help="How long to wait for another holder.")]
Fence = Annotated[int | None, typer.Option(metavar="TOKEN", help="Only while this token holds its lock.")]


def declare_flags(command: Callable[..., None], parameters: Sequence[Parameter]) -> None:
    """Make typer see these parameters, in the place of the command's own."""
    command.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
