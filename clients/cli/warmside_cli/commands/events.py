"""The commands for events."""

import json
import sys
from itertools import islice
from typing import Annotated

import typer

from warmside import Client, InvalidArgument
from warmside.envelopes import format_time
from warmside.wire.values import parse_json
from warmside_cli.commands.connection import connected
from warmside_cli.console.options import Json
from warmside_cli.console.output import print_json, printable

app = typer.Typer()


@app.command()
@connected(namespace=None)
def events(
    cache: Client,
    types: Annotated[list[str] | None, typer.Option("--type", metavar="TYPE", help="May be repeated.")] = None,
    prefix: Annotated[str, typer.Option(metavar="TEXT", help="Only paths with this prefix.")] = "",
    after: Annotated[str | None, typer.Option(metavar="ID", help="Resume after this event; 0 for the oldest.")] = None,
    count: Annotated[
        int | None, typer.Option(min=0, max=sys.maxsize, metavar="N", help="Stop after this many.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Print the fleet's events about files and streams as they happen, one on a line."""
    with cache.events.subscribe(types or (), prefix=prefix, after=after) as subscription:
        for event in islice(subscription, count):
            if as_json:
                print_json(event)
                continue
            facts = {"host": event.host, "user": event.user, **event.details}
            told = (
                f"{name}={json.dumps(fact, ensure_ascii=False)}" for name, fact in facts.items() if fact is not None
            )
            print(
                printable(" ".join(filter(None, (event.id, format_time(event.time), event.type, event.path, *told)))),
                flush=True,
            )


@app.command()
@connected(namespace=None)
def publish(
    cache: Client,
    kind: Annotated[
        str, typer.Argument(metavar="TYPE", help="content_added, content_deleted, stream_started or stream_ended.")
    ],
    path: Annotated[str, typer.Argument(metavar="PATH")],
    user: Annotated[str, typer.Option(metavar="NAME", help="Needed for stream_ended.")] = "",
    details: Annotated[str, typer.Option(metavar="JSON", help="An object: for content_added, the attributes.")] = "{}",
) -> None:
    """Publish an event, and wait for its effect."""
    facts = parse_json(details)
    if not isinstance(facts, dict) or facts.keys() & {"path", "user"}:
        raise InvalidArgument("--details is a JSON object, with no path or user in it")
    cache.events.publish(kind, path, user, **facts)
