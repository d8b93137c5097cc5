"""An exact copy of a result that plain JSON cannot carry. docs/formats.md has the format.

Loading one runs no validator and no constructor of a model or a dataclass, and imports nothing except numpy.
"""

import dataclasses
import json
import math
import struct
import sys
from collections import Counter, OrderedDict, deque
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from enum import Enum
from pathlib import Path, PurePosixPath
from typing import Any
from uuid import UUID

from warmside._compute.introspection import as_text, attributes_of, from_text, is_model, is_native, is_numpy
from warmside._compute.results.classes import Classes, fingerprints_of_fields, name_of
from warmside._compute.results.likeness import alike
from warmside.errors import InvalidArgument
from warmside.wire.limits import MAX_JSON_DEPTH
from warmside.wire.values import SNAPSHOT_MAGIC, is_snapshot

_VERSION = 1
_HEAD = struct.Struct(f"<{len(SNAPSHOT_MAGIC)}sBI")
_COLLECTIONS: dict[str, Any] = {kind.__name__: kind for kind in (tuple, set, frozenset, deque)}
_MAPPINGS: dict[str, Any] = {"map": dict, "OrderedDict": OrderedDict, "Counter": Counter}
_TEXTS: dict[str, Any] = {kind.__name__: kind for kind in (datetime, date, time, Decimal, UUID, PurePosixPath, complex)}
_TEXTS["Path"] = type(Path())
_TAGS = {kind: tag for tag, kind in (_COLLECTIONS | _MAPPINGS | _TEXTS).items()}


def write(result: Any, classes: Classes) -> tuple[bytes, bool]:
    """The snapshot, and whether it is needed. If not, the right annotation would let the result be plain data."""
    writer = _Writer()
    root = writer.node(result, 0)
    table = [[name_of(kind), fields] for kind, (_, fields) in writer.classes.items()]
    document = json.dumps([classes.annotation, table, root], ensure_ascii=False, separators=(",", ":"))
    text = document.encode(errors="surrogatepass")
    return b"".join([_HEAD.pack(SNAPSHOT_MAGIC, _VERSION, len(text)), text, writer.blobs]), writer.is_needed


def read(snapshot: bytes, classes: Classes) -> Any:
    """Raises if it does not fit, as when a class has changed since it was stored."""
    _, version, size = _HEAD.unpack_from(snapshot)
    if version != _VERSION:
        raise ValueError(f"the snapshot has version {version}, which is newer than this client")
    annotation, table, root = json.loads(snapshot[_HEAD.size : _HEAD.size + size].decode(errors="surrogatepass"))
    if classes.annotation not in ("", annotation):
        raise TypeError("it was stored for another return type")
    kinds = []
    for name, fields in table:
        kinds.append(kind := classes.find(tuple(name)))
        if not fields.items() <= fingerprints_of_fields(kind).items():
            raise TypeError(f"the stored fields are not those of {kind.__name__}")
    return _Reader(kinds, memoryview(snapshot)[_HEAD.size + size :]).value(root)


class _Writer:
    def __init__(self) -> None:
        self.blobs = bytearray()
        self.classes: dict[type, tuple[int, dict[str, str]]] = {}
        """Each one's number, and the fingerprints of its stored fields."""
        self.is_needed = False

    def node(self, value: Any, depth: int) -> Any:
        kind = type(value)
        if kind is str:
            self.is_needed |= not value.isascii() and value.encode(errors="ignore").decode() != value
            return value
        if value is None or kind in (bool, int, float):
            self.is_needed |= kind is float and not math.isfinite(value)
            return value
        if depth > MAX_JSON_DEPTH:
            raise InvalidArgument(f"a result is nested at most {MAX_JSON_DEPTH} deep")
        if kind is list:
            return [self.node(item, depth + 1) for item in value]
        tag, content = self._tagged(value, depth + 1)
        return {tag: content}

    def _tagged(self, value: Any, depth: int) -> tuple[str, Any]:
        kind = type(value)
        tag = _TAGS.get(kind, "")
        if kind is dict and all(type(name) is str for name in value):
            return "dict", self._members(value, depth)
        if tag in _MAPPINGS:
            return tag, self.node(list(map(list, value.items())), depth)
        if tag in _COLLECTIONS:
            return tag, self.node(list(value), depth)
        if tag in _TEXTS:
            self.is_needed |= kind is complex
            return tag, as_text(value)
        if kind is bytes:
            self.is_needed |= is_snapshot(value)
            return "bytes", self._blob(value)
        if kind is timedelta:
            self.is_needed = True
            return "timedelta", [value.days, value.seconds, value.microseconds]
        if is_numpy(value):
            self.is_needed = True
            return "array" if kind.__name__ == "ndarray" else "scalar", self._array(value, depth)
        return self._instance(value, depth)

    def _instance(self, value: Any, depth: int) -> tuple[str, Any]:
        kind = type(value)
        if isinstance(value, Enum):
            return "enum", [self._number(kind, ()), self.node(value.value, depth)]
        if is_model(kind):
            self.is_needed = True
            own = {
                name: member for name, member in attributes_of(value).items() if not _is_default(value, name, member)
            }
            hidden = [value.__pydantic_extra__, value.__pydantic_private__]
            return "model", [
                self._number(kind, own),
                self._members(own, depth),
                sorted(value.model_fields_set),
                self.node(hidden, depth),
            ]
        if dataclasses.is_dataclass(kind) and not any(map(is_native, kind.__mro__[:-1])):
            attributes = attributes_of(value)
            return "dataclass", [self._number(kind, attributes), self._members(attributes, depth)]
        if isinstance(value, tuple) and hasattr(kind, "_fields") and not attributes_of(value):
            return "namedtuple", [self._number(kind, kind._fields), self.node(list(value), depth)]
        if isinstance(value, str) and not attributes_of(value):  # As LangChain's parsers and Django's templates return.
            self.is_needed = True
            return "text", [self._number(kind, ()), str.__str__(value)]
        if _is_pydantic_type(kind):
            return "validated", [self._number(kind, ()), sys.modules["pydantic_core"].to_jsonable_python(value)]
        if hasattr(kind, "__next__") or hasattr(kind, "__anext__"):
            raise InvalidArgument(
                f"it is a {kind.__name__}; to cache a stream, memoize a generator that yields its chunks"
            )
        raise InvalidArgument(f"it holds a {kind.__name__}, which has no stored form; pass codec=")

    def _array(self, value: Any, depth: int) -> list[Any]:
        numpy = sys.modules["numpy"]
        array = numpy.asarray(value)
        if array.dtype == object:
            return [None, list(array.shape), self.node(list(array.flat), depth)]
        if array.dtype.hasobject:
            raise InvalidArgument(f"it holds an array of {array.dtype}, which has no stored form; pass codec=")
        return [
            self.node(numpy.lib.format.dtype_to_descr(array.dtype), depth),
            list(array.shape),
            self._blob(array.tobytes()),
        ]

    def _members(self, members: dict[str, Any], depth: int) -> dict[str, Any]:
        return {self.node(name, depth): self.node(member, depth) for name, member in members.items()}

    def _blob(self, data: bytes) -> list[int]:
        self.blobs += data
        return [len(self.blobs) - len(data), len(self.blobs)]

    def _number(self, kind: type, stored: Any) -> int:
        number, fields = self.classes.setdefault(kind, (len(self.classes), {}))
        fields |= {name: mark for name, mark in fingerprints_of_fields(kind).items() if name in stored}
        return number


class _Reader:
    def __init__(self, classes: list[Any], blobs: memoryview) -> None:
        self._classes = classes
        self._blobs = blobs

    def value(self, node: Any) -> Any:
        if type(node) is list:
            return list(map(self.value, node))
        if type(node) is not dict:
            return node
        [(tag, content)] = node.items()
        if tag == "dict":
            return self._members(content)
        if tag in _MAPPINGS:
            return _MAPPINGS[tag](dict(self.value(content)))
        if tag in _COLLECTIONS:
            return _COLLECTIONS[tag](self.value(content))
        if tag in _TEXTS:
            return from_text(_TEXTS[tag], content)
        if tag == "bytes":
            return bytes(self._blobs[slice(*content)])
        if tag == "timedelta":
            return timedelta(*content)
        if tag in ("array", "scalar"):
            return self._array(*content) if tag == "array" else self._array(*content)[()]
        return self._instance(tag, self._classes[content[0]], *content[1:])

    def _instance(self, tag: str, kind: Any, content: Any, *more: Any) -> Any:
        if tag == "model" and is_model(kind):
            return self._model(kind, content, *more)
        if tag == "enum" and issubclass(kind, Enum):
            return kind(self.value(content))
        if tag == "text" and issubclass(kind, str):
            return str.__new__(kind, content)
        if tag == "namedtuple" and len(content) == len(kind._fields):
            return tuple.__new__(kind, self.value(content))
        if tag == "validated" and _is_pydantic_type(kind):
            return sys.modules["pydantic"].TypeAdapter(kind).validate_python(content)
        if tag != "dataclass" or not {field.name for field in dataclasses.fields(kind)} <= content.keys():
            raise TypeError(f"the stored {tag} is not a {kind.__name__}")
        instance = object.__new__(kind)
        for name, member in self._members(content).items():
            object.__setattr__(instance, name, member)
        return instance

    def _model(self, kind: Any, members: dict[str, Any], fields_set: list[str], hidden: Any) -> Any:
        stored = self._members(members)
        attributes = {}
        for name, field in kind.model_fields.items():
            if name not in stored and field.is_required():
                raise TypeError(f"the stored {kind.__name__} has no {name}")
            attributes[name] = stored[name] if name in stored else field.get_default(call_default_factory=True)
        model = object.__new__(kind)
        extra, private = self.value(hidden)
        object.__setattr__(model, "__dict__", attributes | stored)
        object.__setattr__(model, "__pydantic_fields_set__", set(fields_set))
        object.__setattr__(model, "__pydantic_extra__", extra)
        object.__setattr__(model, "__pydantic_private__", private)
        return model

    def _array(self, description: Any, shape: list[int], content: list[Any]) -> Any:
        import numpy

        if description is None:
            return numpy.fromiter(self.value(content), object, len(content)).reshape(shape)
        dtype = numpy.lib.format.descr_to_dtype(self.value(description))
        if dtype.hasobject:
            raise TypeError("stored bytes must not be read as pointers")
        return numpy.ndarray(shape, dtype, bytearray(self._blobs[slice(*content)]))

    def _members(self, members: dict[str, Any]) -> dict[str, Any]:
        return {name: self.value(member) for name, member in members.items()}


def _is_default(model: Any, name: str, value: Any) -> bool:
    """Such a field is not stored, so a snapshot still fits after its class has gained or lost one."""
    field = type(model).model_fields.get(name)
    is_unset = field is not None and name not in model.model_fields_set
    return is_unset and (value is None or type(value) in (bool, int, float, str)) and alike(value, field.default)


def _is_pydantic_type(kind: type) -> bool:
    """Like a URL, which pydantic itself writes and reads."""
    return kind.__module__.startswith(("pydantic.networks", "pydantic_core", "ipaddress")) and "pydantic" in sys.modules
