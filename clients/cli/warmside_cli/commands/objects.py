"""The commands for objects, which are among those of `files`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from warmside import Client, InvalidArgument
from warmside_cli.commands.connection import connected
from warmside_cli.commands.files import FilePath
from warmside_cli.console.options import Json
from warmside_cli.console.output import print_count, print_fields
from warmside_cli.console.units import parse_duration

app = typer.Typer()


@app.command()
@connected(namespace=None)
def put(
    cache: Client,
    path: FilePath,
    file: Annotated[str, typer.Argument(metavar="FILE", help="A local file, or - for standard input.")],
    content_type: Annotated[str | None, typer.Option("--type", metavar="MIME", help="Default: by extension.")] = None,
    retention: Annotated[str, typer.Option(metavar="TIME|forever", help="How long it is kept.")] = "forever",
    sha256: Annotated[str | None, typer.Option(metavar="HEX", help="Refuse other bytes.")] = None,
    md5: Annotated[str | None, typer.Option(metavar="HEX", help="Refuse other bytes.")] = None,
    as_json: Json = False,
) -> None:
    """Store an immutable object at the origin."""
    if file != "-" and (Path(file).is_dir() or not Path(file).exists()):
        raise InvalidArgument(f"there is no local file {file!r}")
    with sys.stdin.buffer if file == "-" else open(file, "rb") as content:
        stored = cache.files.put(
            path,
            content,
            content_type=content_type,
            retention="forever" if retention == "forever" else parse_duration(retention, "--retention"),
            sha256=sha256,
            md5=md5,
        )
    print_fields(stored, as_json)


@app.command()
@connected(namespace=None)
def describe(cache: Client, path: FilePath, as_json: Json = False) -> None:
    """Show what the index has on an object."""
    print_fields(cache.files.describe(path), as_json)


@app.command()
@connected(namespace=None)
def rm(cache: Client, path: FilePath, as_json: Json = False) -> None:
    """Remove an object. Files that Warmside did not store are refused."""
    print_count("deleted", int(cache.files.delete(path)), as_json)


@app.command()
@connected(namespace=None)
def rotate_key(
    cache: Client, grace: Annotated[str, typer.Option(metavar="TIME", help="How much longer older URLs work.")] = "1d"
) -> None:
    """Make a new key for signed URLs."""
    print(f"key: {cache.files.rotate_url_key(parse_duration(grace, '--grace'))}")
