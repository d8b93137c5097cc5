"""Turns results into storable values and back, so that a hit has the type of a miss. Nothing is pickled.

What is stored names no class. The type to rebuild comes from the caller's own annotation.
"""

import collections.abc as abc
import dataclasses
import functools
import inspect
import sys
import types
import typing
import weakref
from collections.abc import Callable
from contextlib import suppress
from datetime import date, datetime, time
from decimal import Decimal
from enum import Enum
from pathlib import PurePath
from typing import Any, Protocol, get_args, get_origin
from uuid import UUID
from zoneinfo import ZoneInfo

from warmside.errors import InvalidArgument
from warmside.v1.entry_pb2 import Value
from warmside.wire import values

SCALARS = (type(None), bool, int, float, str, bytes)
WRITTEN_AS_TEXT = (datetime, date, time, Decimal, UUID, PurePath)

_return_types: "weakref.WeakKeyDictionary[object, Any]" = weakref.WeakKeyDictionary()
_field_types = functools.lru_cache(maxsize=1024)(typing.get_type_hints)


class Codec(Protocol):
    """Converts results of a type that Warmside does not know. Pass one as `codec=`."""

    def encode(self, result: Any, /) -> Any:
        """Convert a result for storing. If this raises, the result is returned but not stored.

        Args:
            result: The function's result.

        Returns:
            Bytes, text, or JSON data, which may hold bytes.
        """

    def decode(self, value: Any, /) -> Any:
        """Rebuild a result. If this raises, the value is computed again.

        Args:
            value: What `encode` returned.

        Returns:
            The result.
        """


class Converter:
    """Converts with an explicit codec, or else by a type. With `Any`, it stores only plain data."""

    def __init__(self, codec: Any) -> None:
        is_codec = hasattr(codec, "encode") and hasattr(codec, "decode")
        self._codec: Codec | None = codec if is_codec else None
        self._type = codec
        self._is_plain = codec is Any or any(codec is kind for kind in SCALARS)

    def store(self, result: Any) -> Value:
        if self._codec:
            return values.encode(self._codec.encode(result))
        value = values.encode(plain(result))
        # This check guarantees that a hit equals the miss, even if the annotation is wrong.
        if not _alike(self.load(values.decode(value)), result):
            raise InvalidArgument(
                f"this {type(result).__name__} would not come back as it is; annotate the return type, or pass codec="
            )
        return value

    def load(self, value: Any) -> Any:
        if self._codec:
            return self._codec.decode(value)
        return value if self._is_plain else _rebuild(value, self._type)


def return_type(function: Callable[..., Any]) -> Any:
    """A function's return annotation, or Any."""
    if not callable(function):
        raise InvalidArgument(f"pass the function itself, and not a {type(function).__name__}")
    while isinstance(function, functools.partial):
        function = function.func
    function = getattr(function, "__func__", function)
    if isinstance(function, type):
        return function
    annotation = getattr(function, "__annotations__", {}).get("return", Any)
    if annotation is Any or (isinstance(annotation, type) and not get_args(annotation)):
        return annotation
    if function not in _return_types:
        _return_types[function] = _resolve(annotation, inspect.unwrap(function))
    return _return_types[function]


def _resolve(annotation: Any, function: Any) -> Any:
    """Resolve only the return annotation, because a parameter's may name a type that is not imported at run time."""
    with suppress(NameError, AttributeError, TypeError, ValueError):
        captured = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
        names = {name: cell.cell_contents for name, cell in captured}
        holder = types.SimpleNamespace(__annotations__={"return": annotation})
        resolved = typing.get_type_hints(holder, function.__globals__, names)["return"]
        return get_args(resolved)[-1] if get_origin(resolved) in (abc.Awaitable, abc.Coroutine) else resolved
    return Any


def is_model(kind: Any) -> bool:
    pydantic = sys.modules.get("pydantic")
    return pydantic is not None and isinstance(kind, type) and issubclass(kind, pydantic.BaseModel)


def fields_of(instance: Any) -> dict[str, Any]:
    return {field.name: getattr(instance, field.name) for field in dataclasses.fields(instance)}


def state_of(instance: Any) -> dict[str, Any]:
    """A dataclass's fields and other attributes, except the values of its cached properties."""
    attributes, kind = getattr(instance, "__dict__", {}).items(), type(instance)
    own = {
        name: value for name, value in attributes if not isinstance(getattr(kind, name, 0), functools.cached_property)
    }
    own.pop("__orig_class__", None)
    return fields_of(instance) | own


def _zone_name(value: Any) -> str | None:
    return getattr(getattr(value, "tzinfo", None), "key", None)


def as_text(value: Any) -> str:
    if zone := _zone_name(value):
        return f"{value.isoformat()}[{zone}]"
    return value.isoformat() if isinstance(value, (date, time)) else str(value)


def plain(value: Any, otherwise: Callable[[Any], Any] | None = None) -> Any:
    """Convert to JSON data that may hold bytes. Inside a pydantic model, `otherwise` converts the other types."""
    if type(value) in SCALARS:
        return value
    if isinstance(value, Enum):
        return plain(value.value, otherwise)
    if isinstance(value, WRITTEN_AS_TEXT) and not otherwise:
        return as_text(value)
    if is_model(type(value)):
        return plain(value.model_dump(by_alias=True, round_trip=True), sys.modules["pydantic_core"].to_jsonable_python)
    if dataclasses.is_dataclass(value):
        return plain(fields_of(value), otherwise)
    if isinstance(value, dict) and all(type(name) is str for name in value):
        return {name: plain(member, otherwise) for name, member in value.items()}
    if isinstance(value, (dict, list, tuple, set, frozenset)):
        return [plain(item, otherwise) for item in (value.items() if isinstance(value, dict) else value)]
    return otherwise(value) if otherwise else value


def _rebuild(data: Any, annotation: Any) -> Any:
    """Raises if the data does not fit, as when the class has changed since it was stored."""
    annotation = getattr(annotation, "__supertype__", annotation)
    if type(annotation).__name__ == "TypeAliasType":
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
        if kind is datetime and data.endswith("]"):
            moment, _, zone = data[:-1].partition("[")
            return datetime.fromisoformat(moment).astimezone(ZoneInfo(zone))
        parse: Any = getattr(kind, "fromisoformat", kind)
        return parse(data)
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
                return _rebuild(data, option)
    return data if type(data) in SCALARS else _expect(data, type(None))


def _rebuild_dataclass(data: Any, kind: Any, parameters: tuple[Any, ...]) -> Any:
    fields, hints = dataclasses.fields(kind), _field_types(kind)
    if _expect(data, dict).keys() != {field.name for field in fields}:
        raise TypeError(f"the stored fields are not those of {kind.__name__}")
    variables = dict(zip(getattr(kind, "__parameters__", ()), parameters, strict=False))
    members = {name: _rebuild(member, _filled_in(hints[name], variables)) for name, member in data.items()}
    instance = kind(**{field.name: members[field.name] for field in fields if field.init})
    for name, member in members.items():
        object.__setattr__(instance, name, member)
    return instance


def _filled_in(hint: Any, variables: dict[Any, Any]) -> Any:
    if isinstance(hint, typing.TypeVar):
        return variables.get(hint, Any)
    unknowns = getattr(hint, "__parameters__", ()) if get_origin(hint) else ()
    return hint[tuple(variables.get(unknown, Any) for unknown in unknowns)] if unknowns else hint


def _rebuild_mapping(data: Any, kind: Any, parameters: tuple[Any, ...]) -> Any:
    if hasattr(kind, "__total__"):  # A TypedDict.
        hints = _field_types(kind)
        return {name: _rebuild(member, hints.get(name, Any)) for name, member in _expect(data, dict).items()}
    key_type, member_type = (*parameters, Any, Any)[:2]
    pairs = data.items() if isinstance(data, dict) else [_expect(pair, list) for pair in _expect(data, list)]
    members = {_rebuild(key, key_type): _rebuild(member, member_type) for key, member in pairs}
    return members if inspect.isabstract(kind) else kind(members)


def _rebuild_collection(data: Any, kind: Any, parameters: tuple[Any, ...]) -> Any:
    items = _expect(data, list)
    if hasattr(kind, "_fields"):  # A named tuple.
        hints = _field_types(kind)
        return kind(*(_rebuild(item, hints.get(name, Any)) for name, item in zip(kind._fields, items, strict=True)))
    if kind is tuple and parameters and parameters[-1] is not ...:
        return tuple(_rebuild(item, item_type) for item, item_type in zip(items, parameters, strict=True))
    rebuilt = [_rebuild(item, parameters[0] if parameters else Any) for item in items]
    return rebuilt if inspect.isabstract(kind) else kind(rebuilt)


def _expect(data: Any, kind: type) -> Any:
    if not isinstance(data, kind):
        raise TypeError(f"the stored {type(data).__name__} does not fit the annotation")
    return data


def _alike(one: Any, other: Any) -> bool:
    """Equal, and of the same types all the way down."""
    if type(one) is not type(other):
        return False
    if is_model(type(one)):
        return bool(one == other) and _alike(dict(one), dict(other))
    if dataclasses.is_dataclass(one):
        return _alike(state_of(one), state_of(other))
    if isinstance(one, dict):
        return _alike(list(one.items()), list(other.items()))
    if isinstance(one, (list, tuple)):
        return len(one) == len(other) and all(map(_alike, one, other))
    return bool(one == other)
