"""Whether a caller could tell a hit from the miss."""

import dataclasses
import math
from collections import deque
from datetime import datetime
from typing import Any

from warmside._compute.introspection import attributes_of, is_model, is_numpy


def alike(one: Any, other: Any) -> bool:
    """Equal, and of the same types all the way down."""
    kind = type(one)
    if kind is not type(other):
        return False
    if kind is float:
        return bool(one == other) or (math.isnan(one) and math.isnan(other))
    if is_model(kind):
        return bool(one.model_fields_set == other.model_fields_set) and alike(_state_of(one), _state_of(other))
    if dataclasses.is_dataclass(kind):
        return alike(sorted(attributes_of(one).items()), sorted(attributes_of(other).items()))
    if isinstance(one, dict):
        return alike(list(one.items()), list(other.items()))
    if isinstance(one, (list, tuple, deque)):
        if getattr(one, "maxlen", None) != getattr(other, "maxlen", None):
            return False
        return len(one) == len(other) and all(map(alike, one, other))
    if is_numpy(one):
        return (one.dtype, one.shape) == (other.dtype, other.shape) and alike(_content_of(one), _content_of(other))
    if kind is datetime and getattr(one.tzinfo, "key", None) != getattr(other.tzinfo, "key", None):
        return False
    return bool(one == other)


def _state_of(model: Any) -> list[Any]:
    return [sorted(attributes_of(model).items()), model.__pydantic_extra__ or {}, model.__pydantic_private__ or {}]


def _content_of(array: Any) -> Any:
    if array.dtype.names:  # The padding between its fields may hold anything.
        return [array[name] for name in array.dtype.names]
    return array.tolist() if array.dtype.hasobject else array.tobytes()
