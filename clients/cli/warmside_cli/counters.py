"""The commands for counters."""

from typing import Annotated

import typer

from warmside import Counter
from warmside_cli.options import DEFAULT_TIMEOUT, Address, Json, Namespace, Timeout, connect
from warmside_cli.output import print_json
from warmside_cli.units import parse_duration

app = typer.Typer(help="Count, up to a limit.", rich_markup_mode=None)

Name = Annotated[str, typer.Argument(metavar="NAME")]
RequestId = Annotated[str | None, typer.Option(metavar="ID", help="Calls with one id count once, for a day.")]


@app.command()
def increment(
    name: Name,
    by: Annotated[int, typer.Option(metavar="N", help="How much to add.")] = 1,
    limit: Annotated[int | None, typer.Option(metavar="N", help="The highest count that is allowed.")] = None,
    ttl: Annotated[str | None, typer.Option(metavar="TIME", help="From the first increment. Default: none.")] = None,
    request_id: RequestId = None,
    as_json: Json = False,
    namespace: Namespace = "default",
    address: Address = None,
    timeout: Timeout = DEFAULT_TIMEOUT,
) -> None:
    """Add to a counter, and print the new count."""
    seconds = None if ttl is None else parse_duration(ttl, "--ttl")
    _print(
        connect(address, timeout, namespace).counters.increment(name, by, limit, seconds, request_id=request_id),
        as_json,
    )


@app.command()
def get(
    name: Name,
    as_json: Json = False,
    namespace: Namespace = "default",
    address: Address = None,
    timeout: Timeout = DEFAULT_TIMEOUT,
) -> None:
    """Print the count."""
    _print(connect(address, timeout, namespace).counters.get(name), as_json)


@app.command()
def refund(
    name: Name,
    by: Annotated[int | None, typer.Option(metavar="N", help="How much to take back. Default: 1.")] = None,
    of: Annotated[str | None, typer.Option(metavar="ID", help="Take back the increment with this request id.")] = None,
    request_id: RequestId = None,
    namespace: Namespace = "default",
    address: Address = None,
    timeout: Timeout = DEFAULT_TIMEOUT,
) -> None:
    """Take some of the count back, and print the new count."""
    print(connect(address, timeout, namespace).counters.refund(name, by, of=of, request_id=request_id))


@app.command()
def reset(
    name: Name, namespace: Namespace = "default", address: Address = None, timeout: Timeout = DEFAULT_TIMEOUT
) -> None:
    """Put a counter back to 0."""
    connect(address, timeout, namespace).counters.reset(name)


def _print(counter: Counter, as_json: bool) -> None:
    print_json(counter) if as_json else print(counter.count)
