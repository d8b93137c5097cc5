"""Commands for other tools: shell completion, and the protos for code generators."""

import shutil
from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer
from typer import completion as typer_completion

from warmside_cli.console.options import one_of

app = typer.Typer()


@app.command(epilog='For bash, put this into ~/.bashrc: eval "$(warmside completion bash)"')
def completion(shell: Annotated[str, typer.Argument(metavar="bash|zsh|fish")]) -> None:
    """Print the script that makes a shell complete commands and flags."""
    shell = one_of(shell, ("bash", "zsh", "fish"), "the shell")
    print(typer_completion.get_completion_script(prog_name="warmside", complete_var="_WARMSIDE_COMPLETE", shell=shell))  # type: ignore[attr-defined]


@app.command()
def protos(folder: Annotated[Path, typer.Argument(metavar="FOLDER")]) -> None:
    """Copy the gRPC contract, with a buf.gen.yaml, into a new folder."""
    # A namespace package may be spread over several folders, but a file in it has one path.
    shutil.copytree(Path(str(files("warmside_protos").joinpath("buf.gen.yaml"))).parent, folder)
