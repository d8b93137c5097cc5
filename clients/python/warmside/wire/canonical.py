"""JSON's canonical form, and the way in which bytes are written into JSON."""

import base64
from typing import Any

import rfc8785

from warmside.errors import InvalidArgument
from warmside.wire.limits import check_json_shape

LARGEST_EXACT_INTEGER = 2**53 - 1


def canonical_json(data: Any) -> bytes:
    """The RFC 8785 form of JSON data. NaN, infinities and integers beyond 2**53 have none."""
    check_json_shape(data, allow_tuples=True)
    try:
        return rfc8785.dumps(data)
    except (rfc8785.CanonicalizationError, ValueError) as error:
        raise InvalidArgument(f"the data has no canonical JSON form: {error}") from None


def escape_name(name: str) -> str:
    """Names with a single `$` are ours."""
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
