"""What a function's or a class's definition says beyond its name."""

import ast
import dataclasses
import functools
import hashlib
import json
import linecache
import sys
import typing
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from enum import Enum
from types import CodeType, FunctionType
from typing import Any

from warmside._compute.introspection import find_by_name, is_model

_SIGNS_OF_A_SCHEMA = ("__dataclass_fields__", "_fields", "__total__", "__attrs_attrs__", "__struct_fields__")
_MAX_WRAPPERS = 100


def layers_of(function: Any) -> list[Any]:
    """The function, and those that it wraps, from the outside in."""
    layers = [function]
    while len(layers) < _MAX_WRAPPERS and (inner := _wrapped_by(layers[-1])) is not None:
        layers.append(inner)
    return layers


def _wrapped_by(function: Any) -> Any:
    with suppress(Exception):  # A `__getattr__` may raise anything.
        return function.fget if isinstance(function, property) else function.__wrapped__
    return None


def is_named(function: Any) -> bool:
    """Whether its name leads to it, perhaps through decorators."""
    found = find_by_name(getattr(function, "__module__", None), getattr(function, "__qualname__", ""))
    return any(layer is function for layer in layers_of(found))


def is_identified_by_name(function: Any) -> bool:
    """Like `is_named`, but not if the name has several definitions, each perhaps with other decorators."""
    innermost = layers_of(function)[-1]
    return is_named(function) and not (isinstance(innermost, FunctionType) and may_share_its_name(innermost))


def is_outside_modules(function: FunctionType) -> bool:
    """Whether its globals are not those of the module that it names, as after `exec`."""
    module = sys.modules.get(function.__globals__.get("__name__", ""))
    if module is not None and vars(module) is function.__globals__:
        return False
    file = function.__globals__.get("__file__")
    return file is None or file != getattr(module, "__file__", None)


def may_share_its_name(function: FunctionType) -> bool:
    """Whether other code may have the same name: in a notebook, from `exec`, in a loop, or in another branch."""
    file = function.__code__.co_filename
    is_interactive = "__file__" not in function.__globals__ and file not in ("<string>", "<stdin>")
    return is_interactive or is_outside_modules(function) or _definitions_in(file)[function.__qualname__] > 1


@functools.lru_cache(maxsize=256)
def _definitions_in(file: str) -> Counter[str]:
    with suppress(SyntaxError, ValueError, RecursionError):
        return Counter(_defined_names(ast.parse("".join(linecache.getlines(file))), ""))
    return Counter()


def _defined_names(scope: ast.AST, prefix: str) -> Iterator[str]:
    for node in ast.iter_child_nodes(scope):
        if isinstance(node, (ast.FunctionDef, ast.AsyncFunctionDef)):
            if not any(ast.unparse(each).endswith(("overload", ".setter", ".deleter")) for each in node.decorator_list):
                yield prefix + node.name
            yield from _defined_names(node, f"{prefix}{node.name}.<locals>.")
        elif isinstance(node, (ast.For, ast.While)) and "<locals>" not in prefix:
            yield from 2 * list(_defined_names(node, prefix))
        elif not isinstance(node, ast.expr):
            yield from _defined_names(node, f"{prefix}{node.name}." if isinstance(node, ast.ClassDef) else prefix)


@functools.lru_cache(maxsize=4096)
def digest_of_code(code: CodeType) -> str:
    """It does not depend on the file or the line, but it does on the version of Python."""
    parts = code.co_code, code.co_names, code.co_varnames, code.co_freevars, list(map(_constant, code.co_consts))
    return hashlib.sha256(ascii(parts).encode()).hexdigest()


def _constant(value: Any) -> str:
    if isinstance(value, CodeType):
        return digest_of_code(value)
    return ascii(sorted(map(ascii, value)) if isinstance(value, frozenset) else value)


def schema_of(kind: type) -> list[Any] | None:
    """The fields, types and descriptions of a class that is a schema. They are what a model is asked to fill in."""
    described: Any = kind
    if issubclass(kind, Enum):
        return [[name, member.value] for name, member in kind.__members__.items()]
    if is_model(kind):
        with suppress(Exception), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return [json.dumps(described.model_json_schema()), list(described.model_fields)]
        return [[name, field.annotation, field.description] for name, field in described.model_fields.items()]
    if hasattr(kind, "__fields__") and hasattr(kind, "schema_json"):  # A model of pydantic 1.
        return [described.schema_json()]
    if not any(hasattr(kind, sign) for sign in _SIGNS_OF_A_SCHEMA):
        return None
    # Without a docstring, a dataclass gets its signature as one, which may hold addresses.
    doc = None if (kind.__doc__ or "").startswith(f"{kind.__name__}(") else kind.__doc__
    schema = [
        doc,
        list(annotations_of(kind).items()),
        getattr(kind, "_fields", 0),
        getattr(kind, "__required_keys__", 0),
    ]
    for field in dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ():
        schema.append([dict(field.metadata), *([] if field.default is dataclasses.MISSING else [field.default])])
    return schema


def annotations_of(kind: type) -> dict[str, Any]:
    with suppress(Exception):
        return typing.get_type_hints(kind, include_extras=True)
    with suppress(Exception):
        return dict(kind.__annotations__)
    return {}
