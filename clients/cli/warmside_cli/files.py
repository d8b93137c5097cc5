"""The commands for files."""

from typing import Annotated

import typer

from warmside.wire.limits import MIB
from warmside_cli.options import DEFAULT_TIMEOUT, Address, Timeout, connect
from warmside_cli.output import print_json, write_bytes

app = typer.Typer()


@app.command()
def cat(
    path: Annotated[str, typer.Argument(metavar="PATH", help="Relative to the origin.")],
    offset: Annotated[int, typer.Option(min=0, metavar="N", help="The first byte.")] = 0,
    length: Annotated[int | None, typer.Option(min=0, metavar="N", help="At most so many bytes.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print facts about the file, and not its bytes.")] = False,
    address: Address = None,
    timeout: Timeout = DEFAULT_TIMEOUT,
) -> None:
    """Write a file from the origin to standard output."""
    with connect(address, timeout).files.open(path) as file:
        if as_json:
            print_json(file.info)
            return
        file.seek(offset)
        remaining = file.size if length is None else length
        while data := file.read(min(remaining, 4 * MIB)):
            write_bytes(data)
            remaining -= len(data)
