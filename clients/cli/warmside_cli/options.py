"""The options that the client commands share."""

import signal
from typing import TYPE_CHECKING, Annotated, Any

import typer

from warmside_cli.units import parse_duration

if TYPE_CHECKING:
    from warmside import Client


def setting(flag: str, metavar: str, text: str, *aliases: str, **more: Any) -> Any:
    """An option that is also a WARMSIDE_* variable."""
    variable = "WARMSIDE_" + flag.removeprefix("--").replace("-", "_").upper()
    return typer.Option(flag, *aliases, envvar=variable, metavar=metavar, help=text, **more)


Address = Annotated[
    str | None, setting("--address", "WHERE", "A run folder, or a server's HOST:PORT. Default: that of `up`.", "-a")
]
Namespace = Annotated[str, setting("--namespace", "NAME", "The namespace.", "-n")]
Timeout = Annotated[str, setting("--timeout", "TIME", "The deadline of each call.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Wait = Annotated[str, typer.Option(metavar="TIME", help="How long to wait for another holder.")]
Fence = Annotated[int | None, typer.Option(metavar="TOKEN", help="Only while this token holds its lock.")]
DEFAULT_TIMEOUT = "10s"


def connect(address: str | None, timeout: str, namespace: str = "default") -> "Client":
    from warmside import Client  # Servers and sidecars share this module, and need no client.

    if hasattr(signal, "SIGPIPE"):  # End quietly before `| head`, as other commands do.
        signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    return Client(address, namespace, timeout=parse_duration(timeout, "--timeout"))
