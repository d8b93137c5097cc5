"""The stable JSON form of a function's argument. docs/keys.md has the table."""

import base64
import dataclasses
import math
import sys
from collections.abc import Mapping, Set
from enum import Enum
from pathlib import Path
from typing import Any

import rfc8785

from warmside._compute.codecs import WRITTEN_AS_TEXT, as_text, is_model, state_of
from warmside.errors import InvalidArgument
from warmside.wire.canonical import MAX_EXACT_INTEGER, escape_name
from warmside.wire.limits import MAX_JSON_DEPTH, utf8


def full_name(function_or_class: Any) -> str:
    module = function_or_class.__module__
    # Otherwise all scripts with a function of one name would share its results.
    if module in ("__main__", "__mp_main__"):
        main = sys.modules[module]
        script = Path(getattr(main, "__file__", module)).resolve()
        module = getattr(main.__spec__, "name", None) or f"{script.parent.name}/{script.stem}"
    return f"{module}.{function_or_class.__qualname__}"


def form_of(value: Any, where: str, depth: int = 0) -> Any:
    """`where` names the argument, or its part, for errors."""
    if depth > MAX_JSON_DEPTH // 2:
        raise InvalidArgument(f"the argument {where:.80}... is nested too deep, or contains itself")
    if isinstance(value, Enum):
        return _typed(value, form_of(value.value, where, depth + 1))
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, str):
        utf8(value, f"argument {where}")
        return value
    if isinstance(value, int):
        return value if abs(value) <= MAX_EXACT_INTEGER else {"$int": str(int(value))}
    if isinstance(value, float) and not math.isnan(value):
        return value if math.isfinite(value) else {"$float": str(float(value))}
    if isinstance(value, (bytes, bytearray, memoryview)):
        return {"$bytes": base64.b64encode(value).decode()}
    return _form_of_compound(value, where, depth + 1)


def _form_of_compound(value: Any, where: str, depth: int) -> Any:
    if isinstance(value, type):
        return {"$class": full_name(value)}
    if hasattr(value, "__cache_key__"):
        return _typed(value, form_of(value.__cache_key__(), where, depth))
    if isinstance(value, (list, tuple)):
        return [form_of(item, f"{where}[{index}]", depth) for index, item in enumerate(value)]
    if isinstance(value, Mapping) and all(type(name) is str for name in value):
        return {escape_name(name): form_of(member, f"{where}[{name!r}]", depth) for name, member in value.items()}
    if isinstance(value, (Mapping, Set)):
        tag, items = ("$map", value.items()) if isinstance(value, Mapping) else ("$set", value)
        return {tag: sorted((form_of(item, f"{where}[...]", depth) for item in items), key=rfc8785.dumps)}
    if isinstance(value, WRITTEN_AS_TEXT):
        kind = next(kind for kind in WRITTEN_AS_TEXT if isinstance(value, kind))  # Its module moves between Pythons.
        return {"$type": kind.__name__, "value": as_text(value)}
    if is_model(type(value)):
        attributes = dict(value) | (value.__pydantic_private__ or {})
    elif dataclasses.is_dataclass(value):
        attributes = state_of(value)
    elif where == "self" and not any(getattr(kind, "__slots__", ()) for kind in type(value).__mro__):
        attributes = getattr(value, "__dict__", {})
    else:
        what = "NaN" if isinstance(value, float) else f"a {type(value).__name__}"
        raise InvalidArgument(
            f"the argument {where} is {what}, which has no stable form to key on; "
            "leave it out with ignore=, or give its class a __cache_key__ method"
        )
    return _typed(value, {name: form_of(member, f"{where}.{name}", depth) for name, member in attributes.items()})


def _typed(value: object, form: Any) -> dict[str, Any]:
    return {"$type": full_name(type(value)), "value": form}
