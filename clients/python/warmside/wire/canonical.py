"""JSON's canonical form, and the way in which bytes are written into JSON."""

import base64
import json
from contextlib import suppress
from typing import Any

import rfc8785

from warmside.errors import InvalidArgument
from warmside.wire.limits import MAX_JSON_DEPTH, check_json_shape

MAX_EXACT_INTEGER = 2**53 - 1

_write_sorted = json.JSONEncoder(ensure_ascii=False, separators=(",", ":"), sort_keys=True, check_circular=False).encode


def canonical_json(data: Any) -> bytes:
    """Write JSON data in its RFC 8785 form.

    Args:
        data: JSON data.

    Returns:
        UTF-8 bytes.

    Raises:
        InvalidArgument: The data is not JSON, or holds NaN, an infinity, or an integer beyond ±(2⁵³ - 1).
    """
    if _is_ordinary([data], MAX_JSON_DEPTH):
        with suppress(UnicodeEncodeError):
            return _write_sorted(data).encode()
    check_json_shape(data, allow_tuples=True)
    try:
        return rfc8785.dumps(data)
    except (rfc8785.CanonicalizationError, ValueError) as error:
        raise InvalidArgument(f"the data has no canonical JSON form: {error}") from None


def _is_ordinary(members: Any, levels_left: int) -> bool:
    """Whether `json`, which is much faster, writes these exactly as RFC 8785 does.

    This is for keys, which start as Python data. `fast_json.canonical` is for documents.
    """
    for member in members:
        kind = type(member)
        if kind is str or kind is bool or member is None:
            continue
        if kind is int:
            fits = abs(member) <= MAX_EXACT_INTEGER
        elif kind is float:  # The two differ in when they use an exponent, and in the ".0" of a whole number.
            fits = 1e-4 <= abs(member) < 1e16 and not member.is_integer()
        elif kind is dict:  # Beyond ASCII, they may sort names differently.
            has_plain_names = all(type(name) is str and name.isascii() for name in member)
            fits = levels_left > 0 and has_plain_names and _is_ordinary(member.values(), levels_left - 1)
        else:
            fits = kind is list and levels_left > 0 and _is_ordinary(member, levels_left - 1)
        if not fits:
            return False
    return True


def escape_name(name: str) -> str:
    """Escape a leading `$`, because names with a single `$` are reserved."""
    return f"${name}" if name.startswith("$") else name


def embed_bytes(data: Any) -> Any:
    if isinstance(data, bytes):
        return {"$bytes": base64.b64encode(data).decode()}
    if isinstance(data, dict):
        return {escape_name(name): embed_bytes(member) for name, member in data.items()}
    return list(map(embed_bytes, data)) if isinstance(data, list) else data


def extract_bytes(members: dict[str, Any]) -> Any:
    """Undoes `embed_bytes` for one object, as a parser's hook."""
    if members.keys() == {"$bytes"} and isinstance(members["$bytes"], str):
        return base64.b64decode(members["$bytes"], validate=True)
    if unescaped := [name for name in members if name.startswith("$") and not name.startswith("$$")]:
        raise ValueError(f"the member name {unescaped[0]!r} needs another $")
    return {name.removeprefix("$"): member for name, member in members.items()}
