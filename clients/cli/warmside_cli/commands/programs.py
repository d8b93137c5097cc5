"""Runs the user's command, and ends it when this process loses its lock or reservation."""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Annotated, Any

import typer

from warmside import InvalidArgument

Command = Annotated[list[str], typer.Argument(metavar="-- COMMAND...", show_default=False)]

_GRACE_SECONDS = 5


@contextmanager
def started(command: Sequence[str], **options: Any) -> Iterator[subprocess.Popen[bytes]]:
    """Start it in its own session, so that its children can be ended with it."""
    for number in (signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT):
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, lambda number, _: sys.exit(128 + number))
    try:
        process = subprocess.Popen(command, start_new_session=True, **options)
    except OSError as error:
        raise InvalidArgument(f"cannot run {command[0]!r}: {error.strerror}") from None
    with process:
        try:
            yield process
        except BaseException:
            end(process)
            raise


def end(process: subprocess.Popen[bytes]) -> None:
    deadline = time.monotonic() + _GRACE_SECONDS
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(process.pid, signal.SIGTERM)
        while time.monotonic() < deadline:
            process.poll()
            os.killpg(process.pid, 0)
            time.sleep(0.02)
        os.killpg(process.pid, signal.SIGKILL)


def exit_code(process: subprocess.Popen[bytes]) -> int:
    """The exit code as a shell reports it."""
    code = process.wait()
    return 128 - code if code < 0 else code
