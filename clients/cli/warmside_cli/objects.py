"""The commands for objects, which are among those of `files`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from warmside import InvalidArgument
from warmside_cli.files import FilePath
from warmside_cli.options import DEFAULT_TIMEOUT, Address, Json, Timeout, connect
from warmside_cli.output import print_fields, print_json
from warmside_cli.units import parse_duration

app = typer.Typer()


@app.command()
def put(
    path: FilePath,
    file: Annotated[str, typer.Argument(metavar="FILE", help="A local file, or - for standard input.")],
    content_type: Annotated[str | None, typer.Option("--type", metavar="MIME", help="Default: by extension.")] = None,
    retention: Annotated[str, typer.Option(metavar="TIME|forever", help="How long it is kept.")] = "90d",
    sha256: Annotated[str | None, typer.Option(metavar="HEX", help="Refuse other bytes.")] = None,
    md5: Annotated[str | None, typer.Option(metavar="HEX", help="Refuse other bytes.")] = None,
    as_json: Json = False,
    address: Address = None,
    timeout: Timeout = DEFAULT_TIMEOUT,
) -> None:
    """Store an immutable object at the origin."""
    if file != "-" and (Path(file).is_dir() or not Path(file).exists()):
        raise InvalidArgument(f"there is no local file {file!r}")
    with sys.stdin.buffer if file == "-" else open(file, "rb") as content:
        stored = connect(address, timeout).files.put(
            path,
            content,
            content_type=content_type,
            retention="forever" if retention == "forever" else parse_duration(retention, "--retention"),
            sha256=sha256,
            md5=md5,
        )
    print_fields(stored, as_json)


@app.command()
def describe(
    path: FilePath, as_json: Json = False, address: Address = None, timeout: Timeout = DEFAULT_TIMEOUT
) -> None:
    """Show what the index has on an object."""
    print_fields(connect(address, timeout).files.describe(path), as_json)


@app.command()
def rm(path: FilePath, as_json: Json = False, address: Address = None, timeout: Timeout = DEFAULT_TIMEOUT) -> None:
    """Remove an object. Files that Warmside did not store are refused."""
    deleted = connect(address, timeout).files.delete(path)
    print_json({"deleted": int(deleted)}) if as_json else print(f"deleted: {int(deleted)}")


@app.command()
def rotate_key(
    grace: Annotated[str, typer.Option(metavar="TIME", help="How much longer older URLs work.")] = "1d",
    address: Address = None,
    timeout: Timeout = DEFAULT_TIMEOUT,
) -> None:
    """Make a new key for signed URLs."""
    print(f"key: {connect(address, timeout).files.rotate_url_key(parse_duration(grace, '--grace'))}")
