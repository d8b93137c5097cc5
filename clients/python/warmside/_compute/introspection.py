"""Facts about Python objects that keys and results both need. It imports neither numpy nor pydantic."""

import dataclasses
import functools
import sys
import types
from collections.abc import Callable
from contextlib import suppress
from datetime import date, datetime, time
from decimal import Decimal
from pathlib import Path, PurePath
from typing import Any, TypeVar
from uuid import UUID
from zoneinfo import ZoneInfo

_T = TypeVar("_T")

SCALARS = (type(None), bool, int, float, str, bytes)
WRITTEN_AS_TEXT = (datetime, date, time, Decimal, UUID, PurePath)

_WRITTEN_IN_C = (types.WrapperDescriptorType, types.MethodDescriptorType)
_MODULES_WITH_CACHES_IN_SLOTS = ("pathlib", "uuid", "pydantic")


def cached_by_class(function: Callable[[type], _T]) -> Callable[[type], _T]:
    return functools.lru_cache(maxsize=1024)(function)


def full_name(function_or_class: Any) -> str:
    module = getattr(function_or_class, "__module__", None)
    # Otherwise all scripts with a function of one name would share its results.
    if module in ("__main__", "__mp_main__"):
        main = sys.modules[module]
        script = Path(getattr(main, "__file__", module)).resolve()
        module = getattr(main.__spec__, "name", None) or f"{script.parent.name}/{script.stem}"
    return f"{module}.{function_or_class.__qualname__}"


def find_by_name(module: str | None, qualified_name: str) -> Any:
    """What the name leads to now, or None. It imports nothing, and runs no code."""
    found: Any = sys.modules.get(module or "")
    for part in qualified_name.split("."):
        found = getattr(found, "__dict__", {}).get(part)
    return found


def is_found_by_name(kind: type) -> bool:
    """If not, as for a class made by a function, another class may have the same name."""
    generic = getattr(kind, "__pydantic_generic_metadata__", None)
    if generic and generic["origin"]:
        return all(is_found_by_name(part) for part in (generic["origin"], *generic["args"]) if isinstance(part, type))
    return is_native(kind) or find_by_name(kind.__module__, kind.__qualname__) is kind


def is_model(kind: Any) -> bool:
    base = getattr(sys.modules.get("pydantic.main"), "BaseModel", None)  # Another thread may be importing it.
    return base is not None and isinstance(kind, type) and issubclass(kind, base)


def is_numpy(value: Any) -> bool:
    """Whether it is an array or a scalar of numpy's own, and not of a subclass."""
    numpy = sys.modules.get("numpy")
    if numpy is None or type(value).__module__ != "numpy":
        return False
    return type(value) is numpy.ndarray or isinstance(value, numpy.generic)


@cached_by_class
def is_native(kind: type) -> bool:
    """Whether the class itself is written in C, and so may have state that no attribute shows."""
    members = vars(kind)
    return kind.__module__ != "typing" and (
        isinstance(members.get("__new__"), types.BuiltinFunctionType)
        or any(isinstance(member, _WRITTEN_IN_C) and member.__objclass__ is kind for member in members.values())
    )


def fields_of(instance: Any) -> dict[str, Any]:
    return {field.name: getattr(instance, field.name) for field in dataclasses.fields(instance)}


def attributes_of(instance: Any) -> dict[str, Any]:
    """An object's fields, attributes and slots, except the values of its cached properties."""
    kind = type(instance)
    own = dict(vars(instance)) if kind.__dictoffset__ else {}
    attributes = {
        name: value
        for name, value in own.items()
        if not isinstance(getattr(kind, str(name), 0), functools.cached_property)
    }
    attributes.pop("__orig_class__", None)
    for name, slot in _slots_of(kind):
        with suppress(AttributeError):
            attributes[name] = slot.__get__(instance)
    return fields_of(instance) | attributes if dataclasses.is_dataclass(kind) else attributes


@cached_by_class
def _slots_of(kind: type) -> list[tuple[str, Any]]:
    return [
        (name, member)
        for owner in kind.__mro__
        if "__slots__" in vars(owner) and owner.__module__.partition(".")[0] not in _MODULES_WITH_CACHES_IN_SLOTS
        for name, member in vars(owner).items()
        if isinstance(member, types.MemberDescriptorType)
    ]


def as_text(value: Any) -> str:
    """The text of a value that is one of `WRITTEN_AS_TEXT`."""
    if zone := getattr(getattr(value, "tzinfo", None), "key", None):
        return f"{value.isoformat()}[{zone}]"
    return value.isoformat() if isinstance(value, (date, time)) else str(value)


def from_text(kind: Any, text: Any) -> Any:
    if kind is datetime and text.endswith("]"):
        moment, _, zone = text[:-1].partition("[")
        return datetime.fromisoformat(moment).astimezone(ZoneInfo(zone))
    return getattr(kind, "fromisoformat", kind)(text)
