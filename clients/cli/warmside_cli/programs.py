"""Runs the user's command, which must not go on after this process has stopped vouching for it."""

import signal
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Annotated, Any

import typer

from warmside import InvalidArgument

Command = Annotated[list[str], typer.Argument(metavar="-- COMMAND...", show_default=False)]

_GRACE_SECONDS = 5


@contextmanager
def started(command: Sequence[str], **options: Any) -> Iterator[subprocess.Popen[bytes]]:
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        process = subprocess.Popen(command, **options)
    except OSError as error:
        raise InvalidArgument(f"cannot run {command[0]!r}: {error.strerror}") from None
    with process:
        try:
            yield process
        finally:
            end(process)


def end(process: subprocess.Popen[bytes]) -> None:
    process.terminate()
    with suppress(subprocess.TimeoutExpired):
        process.wait(_GRACE_SECONDS)
    process.kill()


def exit_code(process: subprocess.Popen[bytes]) -> int:
    """As a shell reports it."""
    code = process.wait()
    return 128 - code if code < 0 else code
