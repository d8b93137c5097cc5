"""The options that several commands share."""

from typing import Annotated, Any

import typer


def setting(flag: str, metavar: str, text: str, *aliases: str, **more: Any) -> Any:
    """An option that is also a WARMSIDE_* variable."""
    variable = "WARMSIDE_" + flag.removeprefix("--").replace("-", "_").upper()
    return typer.Option(flag, *aliases, envvar=variable, metavar=metavar, help=text, **more)


Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Wait = Annotated[str, typer.Option(metavar="TIME", help="How long to wait for another holder.")]
Fence = Annotated[int | None, typer.Option(metavar="TOKEN", help="Only while this token holds its lock.")]
