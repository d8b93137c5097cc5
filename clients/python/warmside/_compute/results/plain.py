"""A result as plain JSON data, which any client can read. It names no class: the caller's annotation rebuilds it."""

import collections.abc as abc
import dataclasses
import functools
import inspect
import sys
import types
import typing
from collections.abc import Callable
from contextlib import suppress
from enum import Enum
from typing import Any, get_args, get_origin

from warmside._compute.introspection import SCALARS, WRITTEN_AS_TEXT, as_text, fields_of, from_text, is_model
from warmside._compute.results.annotations import filled_in, is_alias

_field_types = functools.lru_cache(maxsize=1024)(typing.get_type_hints)


def plain(value: Any, otherwise: Callable[[Any], Any] | None = None) -> Any:
    """Convert to JSON data that may hold bytes. Inside a pydantic model, `otherwise` converts the other types."""
    if type(value) in SCALARS:
        return value
    if isinstance(value, Enum):
        return plain(value.value, otherwise)
    if isinstance(value, WRITTEN_AS_TEXT) and not otherwise:
        return as_text(value)
    if is_model(type(value)):
        return plain(
            value.model_dump(by_alias=True, round_trip=True, exclude_unset=True, warnings=False),
            sys.modules["pydantic_core"].to_jsonable_python,
        )
    if dataclasses.is_dataclass(value):
        return plain(fields_of(value), otherwise)
    if isinstance(value, dict) and all(type(name) is str for name in value):
        return {name: plain(member, otherwise) for name, member in value.items()}
    if isinstance(value, (dict, list, tuple, set, frozenset)):
        return [plain(item, otherwise) for item in (value.items() if isinstance(value, dict) else value)]
    return otherwise(value) if otherwise else value


def rebuild(data: Any, annotation: Any) -> Any:
    """Raises if the data does not fit, as when the class has changed since it was stored."""
    annotation = getattr(annotation, "__supertype__", annotation)
    if is_alias(annotation):
        annotation = annotation.__value__
    kind, parameters = get_origin(annotation) or annotation, get_args(annotation)
    if kind in (typing.Union, types.UnionType):
        return _rebuild_one_of(data, parameters)
    if not isinstance(kind, type) or kind in SCALARS:
        return data
    if is_model(kind):
        return typing.cast(Any, kind).model_validate(data, strict=False)
    if dataclasses.is_dataclass(kind):
        return _rebuild_dataclass(data, kind, parameters)
    if issubclass(kind, (Enum, *WRITTEN_AS_TEXT)):
        return from_text(kind, data)
    if issubclass(kind, abc.Mapping):
        return _rebuild_mapping(data, kind, parameters)
    if issubclass(kind, (abc.Sequence, abc.Set)):
        return _rebuild_collection(data, kind, parameters)
    return data


def _rebuild_one_of(data: Any, options: tuple[Any, ...]) -> Any:
    if type(data) in options and type(data) in SCALARS:
        return data
    for option in options:
        if option not in SCALARS:
            with suppress(Exception):
                return rebuild(data, option)
    return data if type(data) in SCALARS else _expect(data, type(None))


def _rebuild_dataclass(data: Any, kind: Any, parameters: tuple[Any, ...]) -> Any:
    fields, hints = dataclasses.fields(kind), _field_types(kind)
    if _expect(data, dict).keys() != {field.name for field in fields}:
        raise TypeError(f"the stored fields are not those of {kind.__name__}")
    variables = dict(zip(getattr(kind, "__parameters__", ()), parameters, strict=False))
    members = {name: rebuild(member, filled_in(hints[name], variables)) for name, member in data.items()}
    instance = kind(**{field.name: members[field.name] for field in fields if field.init})
    for name, member in members.items():
        object.__setattr__(instance, name, member)
    return instance


def _rebuild_mapping(data: Any, kind: Any, parameters: tuple[Any, ...]) -> Any:
    if hasattr(kind, "__total__"):  # A TypedDict.
        hints = _field_types(kind)
        return {name: rebuild(member, hints.get(name, Any)) for name, member in _expect(data, dict).items()}
    key_type, member_type = (*parameters, Any, Any)[:2]
    pairs = data.items() if isinstance(data, dict) else [_expect(pair, list) for pair in _expect(data, list)]
    members = {rebuild(key, key_type): rebuild(member, member_type) for key, member in pairs}
    return members if inspect.isabstract(kind) else kind(members)


def _rebuild_collection(data: Any, kind: Any, parameters: tuple[Any, ...]) -> Any:
    items = _expect(data, list)
    if hasattr(kind, "_fields"):  # A named tuple.
        hints = _field_types(kind)
        return kind(*(rebuild(item, hints.get(name, Any)) for name, item in zip(kind._fields, items, strict=True)))
    if kind is tuple and parameters and parameters[-1] is not ...:
        return tuple(rebuild(item, item_type) for item, item_type in zip(items, parameters, strict=True))
    rebuilt = [rebuild(item, parameters[0] if parameters else Any) for item in items]
    return rebuilt if inspect.isabstract(kind) else kind(rebuilt)


def _expect(data: Any, kind: type) -> Any:
    if not isinstance(data, kind):
        raise TypeError(f"the stored {type(data).__name__} does not fit the annotation")
    return data
