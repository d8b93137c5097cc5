"""The command's entry point: its subcommands, and how each failure ends."""

import io
import os
import sys
from pathlib import PurePath
from typing import Annotated, Any, NoReturn

import typer

import warmside
from warmside.wire.passwords import HIDDEN, holds_password
from warmside_cli.console.extras import needing
from warmside_cli.daemons import importing, server, sidecar, up
from warmside_cli.demo import command as demo
from warmside_cli.local import standby

NO, BAD_INPUT, UNAVAILABLE, REFUSED, INTERRUPTED = 1, 2, 3, 4, 130
_EXIT_CODES = {
    warmside.NotFound: NO,
    warmside.InvalidArgument: BAD_INPUT,
    warmside.Unavailable: UNAVAILABLE,
    warmside.Error: REFUSED,
}

_SERVICES = ("up", "server", "sidecar")


def build_app(*, services_only: bool = False) -> typer.Typer:
    app = typer.Typer(
        help="A cache with a sidecar on every host: hits at shared-memory speed that are never stale.",
        epilog="Exit codes: 0 done, 1 not found or not stored, 2 bad input, 3 unavailable, 4 refused.",
        context_settings={"help_option_names": ["-h", "--help"]},
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
    )
    app.callback(invoke_without_command=True)(_top_level)
    for group in (demo.app, up.app, sidecar.app, server.app):
        app.add_typer(group)
    if not services_only:
        _add_client_commands(app)
    return app


def _add_client_commands(app: typer.Typer) -> None:
    from warmside_cli.commands import (
        counters,
        events,
        files,
        locks,
        namespaces,
        objects,
        once,
        status,
        tooling,
        transfer,
        values,
    )
    from warmside_cli.daemons import doctor

    for group in (status.app, doctor.app, values.app, transfer.app, files.app, events.app, tooling.app):
        app.add_typer(group)
    app.add_typer(namespaces.app, name="namespace")
    files.group.add_typer(objects.app)
    app.add_typer(files.group, name="files")
    app.add_typer(locks.app, name="lock")
    app.add_typer(once.app, name="once")
    app.add_typer(counters.app, name="counter")


def _top_level(
    context: typer.Context, show_version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False
) -> None:
    if show_version or context.invoked_subcommand is None:
        from importlib.metadata import version

        print(f"warmside {version('warmside')}" if show_version else context.get_help())
        raise typer.Exit


def main() -> NoReturn:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # For a locale that lacks some of a key's letters.
    if "_WARMSIDE_COMPLETE" in os.environ:
        from typer import completion

        completion.completion_init()  # type: ignore[attr-defined]
    command = sys.argv[1] if sys.argv[1:] else ""
    app = build_app(services_only=command in _SERVICES)
    try:
        if standby.VARIABLE in os.environ:
            with needing(command), importing.quickly():
                standby.wait_for_settings(command)
        code = app(prog_name="warmside", standalone_mode=False)
        sys.stdout.flush()
    except warmside.Error as error:
        _fail(str(error), next(code for kind, code in _EXIT_CODES.items() if isinstance(error, kind)))
    except (KeyboardInterrupt, typer.Abort):
        code = INTERRUPTED
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error), REFUSED)
    except Exception as error:
        # A usage error. Its class belongs to click or to typer, depending on typer's version.
        if not hasattr(error, "format_message"):
            raise
        _fail(_usage_message(error), BAD_INPUT)
    sys.exit(code)


def _usage_message(error: Any) -> str:
    if (parameter := getattr(error, "param", None)) and holds_password(error.message):
        return f"Invalid value for {parameter.opts[0]} {HIDDEN}"
    if error.message.startswith("Got unexpected extra argument"):  # It may be the rest of an unquoted password.
        return "Got an unexpected extra argument"
    return str(error.format_message())


def _without_passwords(message: str) -> str:
    """Hide each argument that holds one. A message may have quoted it, or made it a path."""
    values = (word.partition("=")[2] if word.startswith("--") else word for word in sys.argv[1:])
    for value in filter(holds_password, values):
        for form in (value, repr(value)[1:-1], str(PurePath(value))):
            message = message.replace(form, HIDDEN)
    return message


def _fail(message: str, code: int) -> NoReturn:
    from warmside_cli.console.output import printable

    print(f"warmside: {printable(_without_passwords(message))}", file=sys.stderr)
    sys.exit(code)
