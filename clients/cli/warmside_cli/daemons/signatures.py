"""Lets a command take the flags of other functions, so that each setting is declared once."""

from collections.abc import Callable, Collection, Mapping
from inspect import Parameter, Signature, signature
from typing import Any, TypeVar

Command = TypeVar("Command", bound=Callable[..., None])


def taking_flags_of(*readers: Callable[..., object], without: Collection[str] = ()) -> Callable[[Command], Command]:
    """The command gets them as `**flags`, before its own."""

    def decorate(command: Command) -> Command:
        context, *own, _ = signature(command).parameters.values()
        found = [parameter for reader in readers for parameter in list(signature(reader).parameters.values())[1:]]
        by_name: dict[str, Parameter] = {}
        for parameter in (context, *(each for each in found if each.name not in without), *own):
            by_name.setdefault(parameter.name, parameter.replace(kind=Parameter.KEYWORD_ONLY))
        # Typer makes the flags from these two.
        command.__signature__ = Signature(list(by_name.values()))  # type: ignore[attr-defined]
        command.__annotations__ = {name: parameter.annotation for name, parameter in by_name.items()}
        return command

    return decorate


def flags_for(reader: Callable[..., object], flags: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if name in signature(reader).parameters}
