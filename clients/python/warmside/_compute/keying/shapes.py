"""The shape of a type: its classes, and their fields with types, defaults and descriptions."""

import dataclasses
import hashlib
import typing
from enum import Enum
from typing import Any

from warmside._compute.introspection import SCALARS, cached_by_class, is_model
from warmside._compute.keying.definitions import annotations_of, is_schema
from warmside._compute.results.annotations import is_alias


def shape_of(hint: Any) -> str:
    return hashlib.sha256(ascii(_described(hint, [])).encode()).hexdigest()


shape_of_class = cached_by_class(shape_of)


def _described(hint: Any, seen: list[Any]) -> Any:
    """A class is known by its name alone, without its module, which differs between a script and its import."""
    if type(hint) in SCALARS:
        return hint
    if isinstance(hint, Enum):
        return [_described(type(hint), seen), hint.name]
    if isinstance(hint, (list, tuple)):
        return [_described(part, seen) for part in hint]
    if origin := typing.get_origin(hint):
        return _described([origin, typing.get_args(hint)], seen)
    name = getattr(hint, "__name__", type(hint).__name__)
    if not (is_schema(hint) or is_alias(hint)) or hint in seen:
        return name
    seen.append(hint)
    return [name, _described(hint.__value__ if is_alias(hint) else _fields_of(hint), seen)]


def _fields_of(kind: Any) -> list[Any]:
    if issubclass(kind, Enum):
        return [[name, member.value] for name, member in kind.__members__.items()]
    if is_model(kind):
        fields = kind.model_fields.items()
        return [kind.__doc__, *([name, f.annotation, f.default, f.alias, f.description] for name, f in fields)]
    defaults = getattr(kind, "_field_defaults", {})
    if dataclasses.is_dataclass(kind):
        defaults = {field.name: field.default for field in dataclasses.fields(kind)}
    hints = dict.fromkeys(getattr(kind, "_fields", ())) | annotations_of(kind)
    return [[name, hint, defaults.get(name)] for name, hint in hints.items()]
