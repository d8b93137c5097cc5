"""The commands for namespace policies."""

from typing import Annotated

import typer

from warmside import Namespace
from warmside_cli.options import DEFAULT_TIMEOUT, Address, Json, Timeout, connect
from warmside_cli.output import print_json, print_table
from warmside_cli.units import format_duration, parse_duration

app = typer.Typer(help="List, show and set namespace policies.", rich_markup_mode=None)

Name = Annotated[str, typer.Argument(metavar="NAME")]


@app.command()
def ls(as_json: Json = False, address: Address = None, timeout: Timeout = DEFAULT_TIMEOUT) -> None:
    """List the declared namespaces."""
    _print(connect(address, timeout).namespaces.list(), as_json)


@app.command()
def get(name: Name, as_json: Json = False, address: Address = None, timeout: Timeout = DEFAULT_TIMEOUT) -> None:
    """Show the policy in force for a name."""
    _print(connect(address, timeout).namespaces.get(name), as_json)


@app.command("set")
def set_policy(
    name: Name,
    ttl: Annotated[str | None, typer.Option(metavar="TIME", help="The default TTL.")] = None,
    max_ttl: Annotated[str | None, typer.Option(metavar="TIME", help="The longest TTL, or 0 for none.")] = None,
    durable: Annotated[
        bool, typer.Option("--durable", help="Keep values in Postgres, for good. It starts empty.")
    ] = False,
    disk: Annotated[bool | None, typer.Option("--disk/--no-disk", help="Keep copies on SSD.")] = None,
    as_json: Json = False,
    address: Address = None,
    timeout: Timeout = DEFAULT_TIMEOUT,
) -> None:
    """Declare a namespace, or change the given parts of its policy."""
    policy = connect(address, timeout).namespaces.update(
        name,
        default_ttl=None if ttl is None else parse_duration(ttl, "--ttl"),
        max_ttl=None if max_ttl is None else parse_duration(max_ttl, "--max-ttl"),
        durable=durable or None,
        disk=disk,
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
            format_duration(policy.default_ttl),
            format_duration(policy.max_ttl) if policy.max_ttl else "none",
            "yes" if policy.disk else "no",
        )
        for policy in (policies if isinstance(policies, list) else [policies])
    ]
    print_table(("namespace", "store", "default ttl", "max ttl", "ssd"), rows)
