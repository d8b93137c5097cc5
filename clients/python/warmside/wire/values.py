"""Python values, their form on the wire, and their digest."""

import json
from collections.abc import Callable
from typing import Any, NoReturn

from warmside.errors import InvalidArgument
from warmside.v1.entry_pb2 import Value
from warmside.wire import fast_json
from warmside.wire.canonical import canonical_json, embed_bytes, extract_bytes
from warmside.wire.limits import MAX_EXACT_INTEGER, MAX_JSON_DEPTH, check_json_shape, check_value_size, utf8

# A kind is the number of its field in Value. The shared table stores it.
DATA, TEXT, JSON, JSON_WITH_BYTES = 1, 2, 3, 4
_FIELDS = {DATA: "data", TEXT: "text", JSON: "json", JSON_WITH_BYTES: "json_with_bytes"}
_KINDS = {field: kind for kind, field in _FIELDS.items()}
SNAPSHOT_MAGIC = b"\xffwarmside-snapshot"
_DIGITS_ALIKE = bytes.maketrans(b"123456789", b"0" * 9)
_BEYOND_A_DOUBLE = b"0" * 309


def encode(value: Any) -> Value:
    if isinstance(value, (bytes, bytearray, memoryview)):
        return join(DATA, _within_limit(bytes(value)))
    if isinstance(value, str):
        return join(TEXT, _within_limit(utf8(value, "text")))
    if (document := fast_json.write(value)) is not None:
        return join(JSON, _checked(document))
    check_json_shape(value)
    try:
        return join(JSON, to_json(value))
    except _HoldsBytes:
        return join(JSON_WITH_BYTES, to_json(embed_bytes(value)))


def to_json(data: Any) -> bytes:
    try:
        document = json.dumps(data, ensure_ascii=False, allow_nan=False, separators=(",", ":"), default=_refuse)
    except (TypeError, ValueError) as error:
        raise InvalidArgument(f"a value is bytes, text or JSON data: {error}") from None
    return _checked(utf8(document, "JSON data"))


def decode(value: Value) -> Any:
    return decode_payload(*split(value))


def decode_payload(kind: int, payload: bytes) -> Any:
    if kind == DATA:
        return payload
    if kind == JSON_WITH_BYTES:
        return json.loads(payload.decode(), object_hook=extract_bytes)
    return payload.decode() if kind == TEXT else fast_json.read(payload)


def is_snapshot(payload: Any) -> bool:
    """Whether these bytes stand for a Python object. A client that does not know snapshots must not get them."""
    return isinstance(payload, bytes) and payload.startswith(SNAPSHOT_MAGIC)


def split(value: Value) -> tuple[int, bytes]:
    """A value's kind and its bytes."""
    field = value.WhichOneof("kind")
    if field is None:
        raise InvalidArgument("the value is missing: set one of data, text, json and json_with_bytes")
    content = getattr(value, field)
    return _KINDS[field], content if field == "data" else content.encode()


def join(kind: int, payload: bytes) -> Value:
    value = Value()
    fill(value, kind, payload)
    return value


def fill(value: Value, kind: int, payload: bytes) -> None:
    setattr(value, _FIELDS[kind], payload)


def digest(value: Value) -> str:
    """An entry's SHA-256. This is also where JSON from any client is checked."""
    import hashlib  # It loads OpenSSL, and most apps never hash a value.

    kind, payload = split(value)
    if kind in (DATA, TEXT):
        return hashlib.sha256(payload).hexdigest()
    canonical = fast_json.canonical_document(payload) or parse_and_canonicalize(payload)
    if kind == JSON_WITH_BYTES:
        try:
            decode_payload(kind, payload)
        except ValueError as error:
            raise InvalidArgument(f"the value is not valid JSON with bytes: {error}") from None
    return hashlib.sha256(canonical).hexdigest()


def parse_and_canonicalize(document: bytes) -> bytes:
    """The RFC 8785 form of any document, or the reason why it has none."""
    return canonical_json(parse_json(document.decode(), _as_double_reads))


def _checked(document: bytes) -> bytes:
    check_value_size(len(document))
    if _BEYOND_A_DOUBLE in document.translate(_DIGITS_ALIKE):
        parse_and_canonicalize(document)  # Refuses it, unless those digits are text.
    return document


class _HoldsBytes(Exception):
    """Ends the first attempt at writing JSON, so that data without bytes needs only one pass."""


def _refuse(thing: object) -> NoReturn:
    raise _HoldsBytes if isinstance(thing, bytes) else TypeError(f"it holds a {type(thing).__name__}")


def _within_limit(payload: bytes) -> bytes:
    check_value_size(len(payload))
    return payload


def parse_json(document: str, parse_int: Callable[[str], object] = int) -> Any:
    try:
        return json.loads(document, parse_int=parse_int, object_pairs_hook=_without_repeats)
    except RecursionError:
        raise InvalidArgument(f"JSON is nested at most {MAX_JSON_DEPTH} deep") from None
    except ValueError as error:
        raise InvalidArgument(f"the value is not valid JSON: {error}") from None


def _as_double_reads(digits: str) -> int | float:
    """RFC 8785 reads every number as a double, so that is what the digest sees of a larger integer."""
    number = float(digits)
    return int(digits) if abs(number) <= MAX_EXACT_INTEGER else number


def _without_repeats(members: list[tuple[str, Any]]) -> dict[str, Any]:
    result = dict(members)
    if len(result) < len(members):
        raise ValueError("an object repeats a member name")
    return result
