"""The commands for namespace policies."""

from typing import Annotated

import typer

from warmside import Client, Namespace
from warmside_cli.commands.connection import connected
from warmside_cli.console.options import Json
from warmside_cli.console.output import print_json, print_table
from warmside_cli.console.units import format_duration, optional_duration, optional_ttl

app = typer.Typer(help="List, show and set namespace policies.", rich_markup_mode=None)

Name = Annotated[str, typer.Argument(metavar="NAME")]


@app.command()
@connected(namespace=None)
def ls(cache: Client, as_json: Json = False) -> None:
    """List the declared namespaces."""
    _print(cache.namespaces.list(), as_json)


@app.command()
@connected(namespace=None)
def get(cache: Client, name: Name, as_json: Json = False) -> None:
    """Show the policy in force for a name."""
    _print(cache.namespaces.get(name), as_json)


@app.command("set")
@connected(namespace=None)
def set_policy(
    cache: Client,
    name: Name,
    ttl: Annotated[str | None, typer.Option(metavar="TIME|forever", help="The default TTL.")] = None,
    max_ttl: Annotated[str | None, typer.Option(metavar="TIME", help="The longest TTL, or 0 for none.")] = None,
    durable: Annotated[
        bool | None,
        typer.Option("--durable/--volatile", help="Keep values in Postgres, or in Redis. A change empties it."),
    ] = None,
    disk: Annotated[bool | None, typer.Option("--disk/--no-disk", help="Keep copies on SSD.")] = None,
    force: Annotated[bool, typer.Option("--force", help="With --volatile: delete the entries that it has.")] = False,
    as_json: Json = False,
) -> None:
    """Declare a namespace, or change the given parts of its policy."""
    policy = cache.namespaces.update(
        name,
        default_ttl=optional_ttl(ttl),
        max_ttl=optional_duration(max_ttl, "--max-ttl"),
        durable=durable,
        disk=disk,
        force=force,
    )
    _print(policy, as_json)


def _print(policies: Namespace | list[Namespace], as_json: bool) -> None:
    if as_json:
        print_json(policies)
        return
    rows = [
        (
            policy.name,
            "postgres" if policy.durable else "redis",
            format_duration(policy.default_ttl) if policy.default_ttl else "forever",
            format_duration(policy.max_ttl) if policy.max_ttl else "none",
            "yes" if policy.disk else "no",
        )
        for policy in (policies if isinstance(policies, list) else [policies])
    ]
    print_table(("namespace", "store", "default ttl", "max ttl", "ssd"), rows)
