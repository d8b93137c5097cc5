"""`warmside demo`."""

from pathlib import Path
from typing import Annotated

import typer

from warmside_cli.console.extras import needing

app = typer.Typer()


@app.command()
def demo(
    folder: Annotated[Path | None, typer.Argument(metavar="[FOLDER]")] = None,
    keep: Annotated[bool, typer.Option("--keep", help="Then stay up with some traffic, for the status page.")] = False,
) -> None:
    """Show two hosts at work on your own files, or on Python's standard library."""
    with needing("all"):
        from warmside_cli.demo import script

        script.run(folder, keep)
