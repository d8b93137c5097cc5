"""The commands for idempotency records."""

import os
import signal
import subprocess
import sys
import warnings
from dataclasses import asdict
from typing import Annotated, Any

import typer

from warmside import Client, InvalidArgument, NotFound, NotStoredWarning, Record, Reservation, envelopes
from warmside._attempts import VARIABLE, current_attempt
from warmside.wire.limits import MAX_VALUE_BYTES, MIB
from warmside.wire.values import parse_json
from warmside_cli.commands import programs
from warmside_cli.commands.connection import connected
from warmside_cli.console.options import Json, Wait
from warmside_cli.console.output import print_fields, print_json, print_table, print_value
from warmside_cli.console.units import parse_duration

app = typer.Typer(help="Do things once, and look after idempotency records.", rich_markup_mode=None)

_CUT_SHORT = {124, *range(129, 128 + signal.NSIG)}
"""The exit codes of `timeout`, and of a command that a signal has ended."""

Key = Annotated[str, typer.Argument(metavar="KEY")]
Scope = Annotated[str, typer.Option(metavar="TEXT", help="Part of the record's name.", show_default=False)]
Owner = Annotated[str, typer.Option(metavar="TEXT", help="Part of the record's name.", show_default=False)]
Ttl = Annotated[str, typer.Option(metavar="TIME", help="How long the record is kept.")]
Lease = Annotated[str, typer.Option(metavar="TIME", help="How long the reservation lasts with no renewal.")]
Retry = Annotated[bool, typer.Option("--retry-lapsed", help="Take over from a worker whose lease has expired.")]
ReservationId = Annotated[str, typer.Option("--reservation", metavar="ID", help="As reserve printed it.")]
Response = Annotated[str | None, typer.Option(metavar="JSON", help="The response that retries get.")]


@app.command()
@connected()
def run(
    cache: Client,
    key: Key,
    command: programs.Command,
    scope: Scope = "",
    owner: Owner = "",
    ttl: Ttl = "2d",
    wait: Wait = "0",
    lease: Lease = "15s",
    retry_lapsed: Retry = False,
) -> None:
    """Run a command unless it has succeeded under this key before. A repeat prints its output again."""

    def work() -> bytes:
        output = bytearray()
        environment = os.environ | {VARIABLE: current_attempt()}
        with programs.started(command, stdout=subprocess.PIPE, bufsize=0, env=environment) as process:
            while process.stdout and (data := process.stdout.read(MIB)):
                output += data[: max(0, MAX_VALUE_BYTES + 1 - len(output))]
            code = programs.exit_code(process)
        if code:
            print_value(bytes(output))
            raise SystemExit(code) if code in _CUT_SHORT else typer.Exit(code)  # SystemExit blocks the key.
        return bytes(output)

    warnings.simplefilter("ignore", NotStoredWarning)
    terms, request = _terms(ttl, wait, lease, retry_lapsed), [word.encode(errors="surrogateescape") for word in command]
    once = cache.run_once_result(key, work, scope, owner, request, **terms)
    if once.replayed:
        print(f"warmside: replayed from {envelopes.format_time(once.record.first_seen_at)}", file=sys.stderr)
    elif not once.record.response_sha256:
        print("warmside: the output is cut off at 16 MiB, and will not be replayed", file=sys.stderr)
    print_value(once.value)


@app.command()
@connected()
def reserve(
    cache: Client,
    key: Key,
    scope: Scope = "",
    owner: Owner = "",
    request: Annotated[str | None, typer.Option(metavar="JSON", help="The request that the key is for.")] = None,
    ttl: Ttl = "2d",
    wait: Wait = "0",
    lease: Lease = "15s",
    retry_lapsed: Retry = False,
    resume: Annotated[bool, typer.Option("--resume", help="Return the same request's open reservation.")] = False,
    as_json: Json = False,
) -> None:
    """Reserve a key, or replay it."""
    terms = _terms(ttl, wait, lease, retry_lapsed)
    terms["request"] = None if request is None else parse_json(request)
    reserved = cache.idempotency.reserve(key, scope=scope, owner=owner, resume=resume, **terms)
    assert reserved.record
    print_fields(
        {"replayed": reserved.replayed, "reservation": reserved.id or None} | _fields(reserved.record), as_json
    )


@app.command()
@connected()
def finalize(
    cache: Client, key: Key, reservation: ReservationId, response: Response = None, scope: Scope = "", owner: Owner = ""
) -> None:
    """Record that the work is done."""
    cache.idempotency.finalize(Reservation(key, scope, owner, reservation), parse_json(response or "null"))


@app.command()
@connected()
def release(
    cache: Client,
    key: Key,
    reservation: ReservationId,
    scope: Scope = "",
    owner: Owner = "",
    remember: Annotated[bool, typer.Option("--remember", help="Refuse late duplicates of the request.")] = False,
) -> None:
    """Free a key whose work has had no effect."""
    if not cache.idempotency.release(Reservation(key, scope, owner, reservation), remember=remember):
        raise NotFound(f"{key!r} has no such reservation")


@app.command()
@connected()
def get(cache: Client, key: Key, scope: Scope = "", owner: Owner = "", as_json: Json = False) -> None:
    """Show a record."""
    if not (record := cache.idempotency.get(key, scope=scope, owner=owner)):
        raise NotFound(f"there is no record {key!r}")
    print_fields(_fields(record), as_json)


@app.command()
@connected()
def lapsed(cache: Client, as_json: Json = False) -> None:
    """List the records whose workers died, timed out or were interrupted."""
    records = cache.idempotency.lapsed()
    if as_json:
        print_json(records)
    else:
        rows = [(envelopes.format_time(each.first_seen_at), each.scope, each.owner, each.key) for each in records]
        print_table(("first seen", "scope", "owner", "key"), rows)


@app.command()
@connected()
def resolve(
    cache: Client,
    key: Key,
    response: Response = None,
    free: Annotated[bool, typer.Option("--release", help="The work was not done: free the key.")] = False,
    scope: Scope = "",
    owner: Owner = "",
) -> None:
    """Settle a record whose worker died, timed out or was interrupted."""
    if free == (response is not None):
        raise InvalidArgument("give --response if the work was done, or --release if it was not")
    outcome: dict[str, Any] = {"release": True} if response is None else {"response": parse_json(response)}
    cache.idempotency.resolve(key, scope=scope, owner=owner, **outcome)


def _terms(ttl: str, wait: str, lease: str, retry_lapsed: bool) -> dict[str, Any]:
    times = {name: parse_duration(text, f"--{name}") for name, text in (("ttl", ttl), ("wait", wait), ("lease", lease))}
    return times | {"on_lapse": "retry" if retry_lapsed else "block"}


def _fields(record: Record) -> dict[str, Any]:
    envelope = envelopes.sign(record.response)
    return asdict(record) | {"response": envelope["payload"], "encoding": envelope.get("encoding")}
