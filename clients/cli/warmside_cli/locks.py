"""The commands for locks."""

import os
import subprocess
from typing import Annotated

import typer

from warmside import Conflict, NotFound
from warmside_cli import programs
from warmside_cli.options import DEFAULT_TIMEOUT, Address, Json, Namespace, Timeout, Wait, connect
from warmside_cli.output import print_fields
from warmside_cli.units import parse_duration

app = typer.Typer(help="Take, renew and release locks.", rich_markup_mode=None)

Name = Annotated[str, typer.Argument(metavar="NAME")]
Ttl = Annotated[str, typer.Option(metavar="TIME", help="How long the lease lasts with no renewal.")]
NewOwner = Annotated[str | None, typer.Option("--owner", metavar="TEXT", help="Default: this host and process.")]
Owner = Annotated[str, typer.Option(metavar="TEXT", help="As acquire printed it.")]
Token = Annotated[int, typer.Option(metavar="N", help="As acquire printed it.")]


@app.command(epilog="The command finds the fencing token in $WARMSIDE_FENCING_TOKEN.")
def run(
    name: Name,
    command: programs.Command,
    ttl: Ttl = "15s",
    wait: Wait = "0",
    owner: NewOwner = None,
    namespace: Namespace = "default",
    address: Address = None,
    timeout: Timeout = DEFAULT_TIMEOUT,
) -> None:
    """Run a command under a lock, and end it if the lock is lost."""
    cache, running = connect(address, timeout, namespace), list[subprocess.Popen[bytes]]()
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
def acquire(
    name: Name,
    ttl: Ttl = "15s",
    wait: Wait = "0",
    owner: NewOwner = None,
    as_json: Json = False,
    namespace: Namespace = "default",
    address: Address = None,
    timeout: Timeout = DEFAULT_TIMEOUT,
) -> None:
    """Take a lock, and print its owner and token. Nothing renews it."""
    seconds = parse_duration(ttl, "--ttl"), parse_duration(wait, "--wait")
    print_fields(connect(address, timeout, namespace).locks.acquire(name, *seconds, owner=owner), as_json)


@app.command()
def renew(
    name: Name,
    owner: Owner,
    token: Token,
    ttl: Annotated[str | None, typer.Option(metavar="TIME", help="Default: as before.")] = None,
    as_json: Json = False,
    namespace: Namespace = "default",
    address: Address = None,
    timeout: Timeout = DEFAULT_TIMEOUT,
) -> None:
    """Start a lock's TTL again."""
    seconds = None if ttl is None else parse_duration(ttl, "--ttl")
    print_fields(connect(address, timeout, namespace).locks.renew(name, owner, token, seconds), as_json)


@app.command()
def release(
    name: Name,
    owner: Owner,
    token: Token,
    namespace: Namespace = "default",
    address: Address = None,
    timeout: Timeout = DEFAULT_TIMEOUT,
) -> None:
    """Free a lock."""
    if not connect(address, timeout, namespace).locks.release(name, owner, token):
        raise Conflict(f"{owner!r} does not hold the lock {name!r} with the token {token}")


@app.command()
def get(
    name: Name,
    as_json: Json = False,
    namespace: Namespace = "default",
    address: Address = None,
    timeout: Timeout = DEFAULT_TIMEOUT,
) -> None:
    """Show who holds a lock."""
    if not (lock := connect(address, timeout, namespace).locks.get(name)):
        raise NotFound(f"nobody holds the lock {name!r}")
    print_fields(lock, as_json)
