"""`warmside doctor`. It reads the settings through the real commands, which then check them instead of running."""

import asyncio
import os
from collections.abc import AsyncIterator, Iterator
from typing import TYPE_CHECKING, Any

import typer

from warmside import Client, Error, InvalidArgument, Unavailable
from warmside.wire.address import FAST_SOCKET_NAME, Address
from warmside_cli.console.extras import needing
from warmside_cli.console.output import printable
from warmside_cli.daemons.settings_file import service_commands

if TYPE_CHECKING:
    from warmside_common.process.diagnostics import Diagnostic

app = typer.Typer()

_MARKS = {"server": ("redis", "redis_file", "postgres", "postgres_file"), "sidecar": ("servers",)}
"""The settings that show which command the user means."""


@app.command(
    context_settings={"allow_extra_args": True, "ignore_unknown_options": True},
    options_metavar="[server|sidecar|up] [THEIR FLAGS]",
    epilog="With no command, it examines those that there are flags, variables or --config for, or else up.",
)
def doctor(context: typer.Context) -> None:
    """Check each dependency, permission and setting, and say how to fix what is wrong."""
    with needing("all"):
        from warmside_common.process.diagnostics import FAIL, Diagnostic, examine_secrets

    commands = service_commands(context)
    arguments, failures = list(context.args), 0
    named = [arguments.pop(0)] if arguments[:1] and arguments[0] in commands else []
    shares = dict.fromkeys(named, arguments) or _split_arguments(arguments, commands)
    for name in named or _configured(context, commands, shares):
        print(f"warmside {name}")
        examinations: list[AsyncIterator[Diagnostic]] = []
        try:
            with commands[name].make_context(name, list(shares[name]), context, obj=examinations) as inner:
                commands[name].invoke(inner)
            results = asyncio.run(_gather(examinations[0]))
            results += examine_secrets(*(file for key, file in inner.params.items() if key.endswith(("_file", "_key"))))
        except InvalidArgument as error:
            results = [Diagnostic(FAIL, "settings", str(error), "docs/settings.md has every flag")]
        results += _as_an_app(inner.params["run_dir"]) if name != "server" and examinations else []
        for diagnostic in results:
            print(f"  {diagnostic.level:<6}{diagnostic.subject:<16}{printable(diagnostic.text)}")
            if diagnostic.advice:
                print(f"{'':24}-> {printable(diagnostic.advice)}")
        failures += sum(diagnostic.level == FAIL for diagnostic in results)
    print(f"\n{failures} to fix." if failures else "\nNothing needs fixing.")
    raise typer.Exit(bool(failures))


def _split_arguments(arguments: list[str], commands: dict[str, Any]) -> dict[str, list[str]]:
    """Each command gets the flags that it knows, with their values."""
    shares: dict[str, list[str]] = {name: [] for name in commands}
    takers: list[str] = []
    for argument in arguments:
        if argument.startswith("--"):
            flag = argument.partition("=")[0]
            takers = [name for name, command in commands.items() if any(flag in each.opts for each in command.params)]
        if not takers:
            shown = flag if argument.startswith("--") else "the first argument"  # It may hold a password.
            raise InvalidArgument(f"{shown} is not a flag of server, sidecar or up")
        for name in takers:
            shares[name].append(argument)
    return shares


def _configured(context: typer.Context, commands: dict[str, Any], shares: dict[str, list[str]]) -> list[str]:
    def is_configured(name: str) -> bool:
        with commands[name].make_context(name, list(shares[name]), context) as inner:
            return any(inner.get_parameter_source(mark).name != "DEFAULT" for mark in _MARKS[name])

    return list(filter(is_configured, _MARKS)) or ["up"]


async def _gather(results: AsyncIterator["Diagnostic"]) -> list["Diagnostic"]:
    return [diagnostic async for diagnostic in results]


def _as_an_app(run_dir: Any) -> Iterator["Diagnostic"]:
    from warmside_common.process.diagnostics import FAIL, OK, WARN, Diagnostic

    with Client(run_dir, timeout=1) as cache:
        address = Address.resolve(run_dir)
        if address.run_dir and not os.path.exists(address.run_dir / FAST_SOCKET_NAME):
            advice = "Fine if it is not started yet. If it runs as another user, give it --group, and join that group"
            yield Diagnostic(WARN, "apps", f"no sidecar can be found in {address.name}", advice)
            return
        try:
            cache.namespaces.list()
        except Unavailable as error:
            yield Diagnostic(WARN, "apps", str(error), "Start it, or see its log")
        except Error as error:
            yield Diagnostic(FAIL, "apps", str(error), "Check the token, and its rights")
        else:
            yield Diagnostic(OK, "apps", f"Warmside at {address.name} answers")
