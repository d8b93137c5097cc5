"""The commands for counters."""

from typing import Annotated

import typer

from warmside import Client, Counter
from warmside_cli.commands.connection import connected
from warmside_cli.console.options import Json
from warmside_cli.console.output import print_json
from warmside_cli.console.units import optional_duration

app = typer.Typer(help="Count, up to a limit.", rich_markup_mode=None)

Name = Annotated[str, typer.Argument(metavar="NAME")]
RequestId = Annotated[str | None, typer.Option(metavar="ID", help="Calls with one id count once, for a day.")]


@app.command()
@connected()
def increment(
    cache: Client,
    name: Name,
    by: Annotated[int, typer.Option(metavar="N", help="How much to add.")] = 1,
    limit: Annotated[int | None, typer.Option(metavar="N", help="The highest count that is allowed.")] = None,
    ttl: Annotated[str | None, typer.Option(metavar="TIME", help="From the first increment. Default: none.")] = None,
    request_id: RequestId = None,
    as_json: Json = False,
) -> None:
    """Add to a counter, and print the new count."""
    _print(cache.counters.increment(name, by, limit, optional_duration(ttl, "--ttl"), request_id=request_id), as_json)


@app.command()
@connected()
def get(cache: Client, name: Name, as_json: Json = False) -> None:
    """Print the count."""
    _print(cache.counters.get(name), as_json)


@app.command()
@connected()
def refund(
    cache: Client,
    name: Name,
    by: Annotated[int | None, typer.Option(metavar="N", help="How much to take back. Default: 1.")] = None,
    of: Annotated[str | None, typer.Option(metavar="ID", help="Take back the increment with this request id.")] = None,
    window: Annotated[int | None, typer.Option(metavar="ID", help="As increment --json printed it.")] = None,
    request_id: RequestId = None,
) -> None:
    """Take some of the count back, and print the new count."""
    print(cache.counters.refund(name, by, of=of, window=window, request_id=request_id))


@app.command()
@connected()
def reset(cache: Client, name: Name) -> None:
    """Put a counter back to 0."""
    cache.counters.reset(name)


def _print(counter: Counter, as_json: bool) -> None:
    print_json(counter) if as_json else print(counter.count)
