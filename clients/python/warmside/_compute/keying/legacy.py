"""The form that the first release gave a request, which its idempotency records hold the digest of. Never change it."""

import base64
import dataclasses
from collections.abc import Mapping, Set
from enum import Enum
from typing import Any

import rfc8785

from warmside._compute.introspection import WRITTEN_AS_TEXT, as_text, attributes_of, full_name, is_model
from warmside._compute.keying.arguments import form_of
from warmside.wire.canonical import escape_name


def legacy_form_of(value: Any) -> Any:
    """It may raise anything for a request that the release refused."""
    if isinstance(value, Enum):
        return _typed(value, legacy_form_of(value.value))
    if value is None or isinstance(value, (bool, str)):
        return value
    if isinstance(value, (int, float)):
        return form_of(int(value) if isinstance(value, int) else float(value), "request")
    if isinstance(value, (bytes, bytearray, memoryview)):
        return {"$bytes": base64.b64encode(value).decode()}
    if isinstance(value, type):
        return {"$class": full_name(value)}
    if hasattr(value, "__cache_key__"):
        return _typed(value, legacy_form_of(value.__cache_key__()))
    if isinstance(value, (list, tuple)):
        return list(map(legacy_form_of, value))
    if isinstance(value, Mapping) and all(type(name) is str for name in value):
        return {escape_name(name): legacy_form_of(member) for name, member in value.items()}
    if isinstance(value, (Mapping, Set)):
        tag, items = ("$map", value.items()) if isinstance(value, Mapping) else ("$set", value)
        return {tag: sorted(map(legacy_form_of, items), key=rfc8785.dumps)}
    if isinstance(value, WRITTEN_AS_TEXT):
        kind = next(kind for kind in WRITTEN_AS_TEXT if isinstance(value, kind))
        return {"$type": kind.__name__, "value": as_text(value)}
    if is_model(type(value)):
        attributes = dict(value) | (value.__pydantic_private__ or {})
    elif dataclasses.is_dataclass(value):
        attributes = attributes_of(value)
    else:
        raise TypeError(f"a {type(value).__name__} had no form")
    return _typed(value, {name: legacy_form_of(member) for name, member in attributes.items()})


def _typed(value: object, form: Any) -> dict[str, Any]:
    return {"$type": full_name(type(value)), "value": form}
