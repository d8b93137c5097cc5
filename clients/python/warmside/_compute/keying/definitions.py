"""What a function's or a class's definition says beyond its name."""

import dataclasses
import json
import typing
import warnings
from contextlib import suppress
from enum import Enum
from types import FunctionType
from typing import Any

from warmside._compute.introspection import cached_by_class, find_by_name, is_model
from warmside._compute.keying.source import source_of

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


def is_memoized(value: Any) -> bool:
    return type(value).__module__ == "warmside._compute.memoize"


def is_declared(function: Any) -> bool:
    """Whether its source says all about it: it is defined once, and any wrappers come from its own decorators.

    What those wrappers capture, such as the state of a retry library, is then not looked at.
    """
    layers = [layer for layer in layers_of(function) if not is_memoized(layer)]
    if type(layers[-1]) is not FunctionType or not (source := source_of(layers[-1])).runs_once:
        return False
    if len(layers) == 1:
        return True
    named = layers_of(find_by_name(layers[-1].__module__, layers[-1].__qualname__))
    is_named = [any(layer is each for each in named) for layer in layers]
    # A decorator above `memoize` may have put another object in the function's place.
    return source.is_decorated and (is_named[0] or (source.has_memoize and not any(is_named)))


def is_schema(kind: Any) -> bool:
    if not issubclass(type(kind), type):
        return False
    return is_model(kind) or issubclass(kind, Enum) or any(hasattr(kind, sign) for sign in _SIGNS_OF_A_SCHEMA)


@cached_by_class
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
    if not is_schema(kind):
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
