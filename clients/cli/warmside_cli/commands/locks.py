"""The commands for locks."""

import os
import subprocess
from typing import Annotated

import typer

from warmside import Client, Conflict, NotFound
from warmside_cli.commands import programs
from warmside_cli.commands.connection import connected
from warmside_cli.console.options import Json, Wait
from warmside_cli.console.output import print_fields
from warmside_cli.console.units import optional_duration, parse_duration

app = typer.Typer(help="Take, renew and release locks.", rich_markup_mode=None)

Name = Annotated[str, typer.Argument(metavar="NAME")]
Ttl = Annotated[str, typer.Option(metavar="TIME", help="How long the lease lasts with no renewal.")]
NewOwner = Annotated[str | None, typer.Option("--owner", metavar="TEXT", help="Default: this host and process.")]
Owner = Annotated[str, typer.Option(metavar="TEXT", help="As acquire printed it.")]
Token = Annotated[int, typer.Option(metavar="N", help="As acquire printed it.")]


@app.command(epilog="The command finds the fencing token in $WARMSIDE_FENCING_TOKEN.")
@connected()
def run(
    cache: Client, name: Name, command: programs.Command, ttl: Ttl = "15s", wait: Wait = "0", owner: NewOwner = None
) -> None:
    """Run a command under a lock, and end it if the lock is lost."""
    running: list[subprocess.Popen[bytes]] = []
    seconds = parse_duration(ttl, "--ttl"), parse_duration(wait, "--wait")
    with (
        cache.lock(name, *seconds, owner=owner, on_lost=lambda: [*map(programs.end, running)]) as lease,
        programs.started(command, env=os.environ | {"WARMSIDE_FENCING_TOKEN": str(lease.token)}) as process,
    ):
        running.append(process)
        lease.check()
        code = programs.exit_code(process)
        lease.check()
    raise typer.Exit(code)


@app.command()
@connected()
def acquire(
    cache: Client, name: Name, ttl: Ttl = "15s", wait: Wait = "0", owner: NewOwner = None, as_json: Json = False
) -> None:
    """Take a lock, and print its owner and token. Nothing renews it."""
    seconds = parse_duration(ttl, "--ttl"), parse_duration(wait, "--wait")
    print_fields(cache.locks.acquire(name, *seconds, owner=owner), as_json)


@app.command()
@connected()
def renew(
    cache: Client,
    name: Name,
    owner: Owner,
    token: Token,
    ttl: Annotated[str | None, typer.Option(metavar="TIME", help="Default: as before.")] = None,
    as_json: Json = False,
) -> None:
    """Start a lock's TTL again."""
    print_fields(cache.locks.renew(name, owner, token, optional_duration(ttl, "--ttl")), as_json)


@app.command()
@connected()
def release(cache: Client, name: Name, owner: Owner, token: Token) -> None:
    """Free a lock."""
    if not cache.locks.release(name, owner, token):
        raise Conflict(f"{owner!r} does not hold the lock {name!r} with the token {token}")


@app.command()
@connected()
def get(cache: Client, name: Name, as_json: Json = False) -> None:
    """Show who holds a lock."""
    if not (lock := cache.locks.get(name)):
        raise NotFound(f"nobody holds the lock {name!r}")
    print_fields(lock, as_json)
