"""The stable JSON form of data. docs/keys.md has the table.

Only exact types are known. A subclass or another mapping is a *suspect*: its form has its class, its content, and all
the state that it adds.

Equal plain data has one form, although a function can tell `1` from `1.0`. Whatever a form leaves out in this way is
added to a list of *details*, in the order in which the values are met. The form and the details together are exact.
"""

import abc
import base64
import copyreg
import dataclasses
import hashlib
import math
import os
import types
from collections import deque
from collections.abc import ItemsView, Iterable, Iterator, KeysView, Mapping, Set
from contextlib import suppress
from datetime import date, datetime, time, timedelta, timezone, tzinfo
from decimal import Decimal
from enum import Enum
from pathlib import Path, PurePath, PurePosixPath
from typing import Any
from uuid import UUID

import rfc8785

from warmside._compute.introspection import (
    WRITTEN_AS_TEXT,
    as_text,
    attributes_of,
    full_name,
    is_found_by_name,
    is_model,
    is_native,
    is_numpy,
)
from warmside.errors import InvalidArgument
from warmside.wire.canonical import canonical_json, escape_name
from warmside.wire.limits import MAX_EXACT_INTEGER, MAX_JSON_DEPTH

_MAX_DEPTH = MAX_JSON_DEPTH // 2
_TEXT_TYPES = {kind: kind for kind in (datetime, date, time, Decimal, UUID)} | {
    type(Path()): PurePath,
    PurePosixPath: PurePath,
}
# Each reads the content that the built-in type holds, whatever a subclass overrides.
_CONTENT: dict[type, Any] = {
    str: str.__str__,
    int: int.__int__,
    float: float.__repr__,
    bytes: lambda value: bytes(memoryview(value)),
    bytearray: lambda value: bytes(memoryview(value)),
    memoryview: lambda value: [value.format, value.shape, value.tobytes()],
    list: list.copy,
    tuple: lambda value: list(tuple.__iter__(value)),
    dict: lambda value: list(dict.items(value)),
    set: lambda value: set(set.__iter__(value)),
    frozenset: lambda value: set(frozenset.__iter__(value)),
} | dict.fromkeys(
    WRITTEN_AS_TEXT, lambda value: [as_text(value), getattr(value, "tzinfo", 0), getattr(value, "fold", 0)]
)
_SUSPECTS = (*_CONTENT, Mapping, Set)
_SENTINELS_OF_SDKS = ("NotGiven", "Omit")
_NO_DEFAULT = object()


class Unkeyable(InvalidArgument):
    """The call looks like data, but holds something with no stable form. `memoize` runs it without the cache."""


class Forms(abc.ABC):
    """Gives data its form. Subclasses decide about classes, and about things that are not data."""

    def __init__(self) -> None:
        self.details: list[Any] = []

    def of(self, value: Any, where: str, depth: int = 0) -> Any:
        """`where` names the value, or its part, for errors."""
        kind = type(value)
        if value is None or kind is bool:
            return value
        if kind is str:
            return value if _is_utf8(value) else {"$text": _base64(value.encode(errors="surrogatepass"))}
        self.details.append(kind.__name__)
        if kind is int:
            return value if abs(value) <= MAX_EXACT_INTEGER else {"$int": str(value)}
        if kind is float and not math.isnan(value):
            if not value:
                self.details.append(value)  # It has a sign.
            return value if math.isfinite(value) else {"$float": str(value)}
        if kind in (bytes, bytearray) or (kind is memoryview and (value.format, value.ndim) == ("B", 1)):
            return {"$bytes": _base64(bytes(value))}
        if depth > _MAX_DEPTH:
            raise InvalidArgument(f"{where:.80}... is nested too deep, or contains itself")
        if kind in (list, tuple):
            return [self.of(item, f"{where}[{index}]", depth + 1) for index, item in enumerate(value)]
        if kind is dict and all(type(name) is str and _is_utf8(name) for name in value):
            self.details.append(list(value))
            return {escape_name(name): self.of(item, f"{where}[{name!r}]", depth + 1) for name, item in value.items()}
        if kind is dict:
            pairs = [self.of(pair, f"{where}[...]", depth + 1) for pair in value.items()]
            self.details.append([key for key, _ in pairs])
            return {"$map": sorted(pairs, key=rfc8785.dumps)}
        if kind in (set, frozenset):
            return {"$set": self._of_unordered(value, f"{where}[...]", depth + 1)}
        return self._of_instance(value, where, depth + 1)

    @abc.abstractmethod
    def of_class(self, kind: type) -> dict[str, Any]: ...

    @abc.abstractmethod
    def of_other(self, value: Any, where: str, depth: int) -> Any:
        """The form of something that is not data."""

    def of_suspect(self, value: Any, where: str, depth: int) -> Any:
        kind = type(value)
        if value.__class__ is not kind:
            raise InvalidArgument(f"{where} is a proxy, which has no stable form")
        base = next((base for base in _CONTENT if issubclass(kind, base)), object)
        parts = {"content": _CONTENT[base](value) if base is not object else None, "native": _native_state(value, base)}
        if isinstance(value, Mapping) and kind.items is not dict.items:  # It may be a view of something else.
            parts["items"] = list(value.items())
        elif isinstance(value, Set) and base is object:
            parts["items"] = list(value) if isinstance(value, (KeysView, ItemsView)) else set(value)
        form = {name: self.of(part, where, depth) for name, part in parts.items()}
        form["attributes"] = self.of_attributes(attributes_of(value), where, depth)
        return {"$object": self.of_class(kind), "digest": digest_of(form)}

    def of_attributes(self, attributes: dict[str, Any], where: str, depth: int) -> dict[str, Any]:
        self.details.append(list(map(str, attributes)))
        return {str(name): self.of(member, f"{where}.{name}", depth) for name, member in attributes.items()}

    def typed(self, value: Any, form: Any) -> dict[str, Any]:
        kind = type(value)
        typed = {"$type": full_name(kind), "value": form}
        return typed if is_found_by_name(kind) else typed | {"class": self.of_class(kind)}

    def _of_unordered(self, items: Iterable[Any], where: str, depth: int) -> list[Any]:
        """The details are sorted with the forms, because the order of a set differs between processes."""
        details, described = self.details, []
        for item in items:
            self.details = []
            described.append((self.of(item, where, depth), self.details))
        described.sort(key=lambda pair: rfc8785.dumps(pair[0]))
        self.details = details
        details.append([own for _, own in described])
        return [form for form, _ in described]

    def _of_instance(self, value: Any, where: str, depth: int) -> Any:
        kind = type(value)
        if issubclass(kind, PurePath) and not value.is_absolute():
            self.details.append(os.getcwd())
        if issubclass(kind, (datetime, time)):
            self.details.append(type(value.tzinfo).__name__)
        if isinstance(value, Enum):
            return self.typed(value, self.of(value.value, where, depth))
        if isinstance(value, type) and not isinstance(value, types.GenericAlias):
            return self.of_class(value)
        if make_key := _cache_key_method(value):
            return self.typed(value, self.of(make_key(), where, depth))
        if kind in _TEXT_TYPES:
            # The name is the base's, because its module moves between Pythons.
            return {"$type": _TEXT_TYPES[kind].__name__, "value": as_text(value)} | _beyond_text(value, where)
        if kind is timedelta:
            return {"$type": "timedelta", "value": [value.days, value.seconds, value.microseconds]}
        if isinstance(value, tzinfo):
            return {"$type": "tzinfo", "value": _zone_name(value, where)}
        if is_numpy(value):
            content = self.of(value.tolist(), where, depth) if value.dtype.hasobject else _sha256(value.tobytes())
            return {"$type": f"numpy.{kind.__name__}", "value": [str(value.dtype), list(value.shape), content]}
        if isinstance(value, _SUSPECTS) and kind is not float:
            return self.of_suspect(value, where, depth)
        if is_model(kind):
            form = self.of_attributes(dict(value) | (value.__pydantic_private__ or {}), where, depth)
            return self.typed(value, form) | _surprising_fields(value)
        if dataclasses.is_dataclass(kind):
            return self.typed(value, self.of_attributes(attributes_of(value), where, depth))
        if kind.__name__ in _SENTINELS_OF_SDKS or hasattr(kind, "__attrs_attrs__") or kind in (deque, range):
            return self.of_suspect(value, where, depth)
        if kind.__module__ == "pydantic.networks":
            return self.typed(value, str(value))
        return self.of_other(value, where, depth)


def no_form(value: Any, where: str) -> str:
    return f"{where} is {'NaN' if type(value) is float else f'a {type(value).__name__}'}, which has no stable form"


def _cache_key_method(value: Any) -> Any:
    with suppress(Exception):  # A `__getattr__` may raise anything.
        return method if callable(method := value.__cache_key__) else None
    return None


def _native_state(value: Any, base: type = object) -> Any:
    """The state that C code adds to `base`, as the class would describe it to `copy`."""
    if not any(is_native(kind) for kind in type(value).__mro__ if kind not in base.__mro__):
        return None
    try:
        reduce = copyreg.dispatch_table.get(type(value))
        reduced = reduce(value) if reduce else value.__reduce_ex__(4)
    except TypeError:
        if isinstance(value, (KeysView, ItemsView)):
            return None
        if isinstance(value, Mapping) and hasattr(value, "copy"):  # A read-only proxy.
            return value.copy()
        raise
    return reduced if isinstance(reduced, str) else [list(p) if isinstance(p, Iterator) else p for p in reduced]


def digest_of(form: Any) -> str:
    return _sha256(canonical_json(form))


def _surprising_fields(model: Any) -> dict[str, list[str]]:
    """A field is expected to be set if it differs from its default. Returns those for which that is not so."""
    surprises: dict[str, list[str]] = {}
    for name, field in type(model).model_fields.items():
        factory = field.default_factory
        default = factory() if factory in (list, dict, set) else _NO_DEFAULT if factory else field.default
        is_set = name in model.model_fields_set
        if is_set == _are_equal(vars(model).get(name, _NO_DEFAULT), default):
            surprises.setdefault("set" if is_set else "unset", []).append(name)
    return surprises


def _are_equal(value: Any, default: Any) -> bool:
    with suppress(Exception):  # An array has no truth value.
        return default is not _NO_DEFAULT and bool(value == default)
    return False


def _beyond_text(value: Any, where: str) -> dict[str, Any]:
    """The parts of a time that its text does not show."""
    zone, more = getattr(value, "tzinfo", None), {"fold": 1} if getattr(value, "fold", 0) else {}
    if zone is None or getattr(zone, "key", None):
        return more
    offset = zone.utcoffset(None)
    is_only_an_offset = offset is not None and (type(zone) is not timezone or str(zone) == str(timezone(offset)))
    return more if is_only_an_offset else more | {"zone": _zone_name(zone, where)}


def _zone_name(zone: tzinfo, where: str) -> str:
    if " at 0x" in (name := repr(zone)):
        raise Unkeyable(f"the time zone of {where} has no name to key on; use zoneinfo")
    return name


def _is_utf8(text: str) -> bool:
    with suppress(UnicodeEncodeError):
        return text.isascii() or bool(text.encode())
    return False


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()


def _sha256(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
