"""The constants that a function names: its module's, and those of the modules and classes that it uses."""

import os
from collections.abc import Callable, Collection, Mapping
from datetime import date, time, timedelta
from enum import Enum
from functools import partial
from numbers import Number
from pathlib import PurePath
from types import FunctionType, ModuleType
from typing import Any

from warmside._compute.keying.definitions import is_memoized, is_schema
from warmside._compute.keying.shapes import shape_of_class
from warmside._compute.keying.source import source_of

Watch = tuple[Callable[[], Any], Any]
"""A way to read a variable, and the object that it held. While each still holds it, nothing needs to be read again."""

_SIMPLE = (str, bytes, Number, Enum, PurePath, date, time, timedelta)


def constants_of(
    function: FunctionType, owners: Mapping[str, Any], ignored: Collection[str], watches: list[Watch]
) -> dict[str, str]:
    """The text of each constant, by name. `owners` are other things whose attributes it may name, such as its class."""
    source, constants, visited = source_of(function), dict[str, str](), set[int]()

    def visit(name: str, value: Any) -> None:
        # None is left out, because it most often stands for something that the first call will set up.
        if value is not None and is_constant(value):
            constants[name] = _text_of(value, watches)
        elif id(value) not in visited and (scopes := _scopes_of(value)):
            visited.add(id(value))
            if is_schema(value):  # It may be what a model is asked to fill in.
                constants[name] = shape_of_class(value)
            for attribute in sorted(source.attributes):
                if any(attribute in scope for scope in scopes):
                    visit(f"{name}.{attribute}", _read(scopes, attribute, watches))

    for name in sorted(source.globals.difference(ignored)):
        visit(name, _read([function.__globals__], name, watches))
        if name in source.assignments:  # An object such as a template is known by the statement that makes it.
            constants.setdefault(name, source.assignments[name])
    for name, owner in owners.items():
        if _scopes_of(owner):
            visit(name, owner)
    return constants


def is_constant(value: Any) -> bool:
    """It looks only at the type, because `isinstance` would wake a lazy proxy."""
    if issubclass(type(value), (tuple, frozenset)):
        return all(map(is_constant, value))
    return value is None or issubclass(type(value), _SIMPLE)


def _text_of(constant: Any, watches: list[Watch]) -> str:
    if isinstance(constant, PurePath) and not constant.is_absolute():
        watches.append((os.getcwd, None))  # It never holds.
        return ascii([os.getcwd(), constant])
    if not isinstance(constant, (tuple, frozenset)):
        return ascii(constant)
    items = (_text_of(item, watches) for item in constant)
    return f"{type(constant).__name__}({', '.join(sorted(items) if isinstance(constant, frozenset) else items)})"


def _scopes_of(owner: Any) -> list[Mapping[str, Any]]:
    """Where its attributes are. Reading them there runs no descriptor, and imports nothing."""
    if issubclass(type(owner), type):
        return [vars(base) for base in owner.__mro__[:-1]]
    return [vars(owner)] if issubclass(type(owner), (ModuleType, FunctionType)) or is_memoized(owner) else []


def _read(scopes: list[Mapping[str, Any]], name: str, watches: list[Watch]) -> Any:
    for scope in scopes:
        watches.append((partial(scope.get, name), value := scope.get(name)))
        if name in scope:
            return value
    return None
