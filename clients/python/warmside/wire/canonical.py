"""JSON's canonical form, and the way in which bytes are written into JSON."""

import base64
from typing import Any

import rfc8785

from warmside.errors import InvalidArgument
from warmside.wire import fast_json
from warmside.wire.limits import check_json_shape


def canonical_json(data: Any) -> bytes:
    """Write JSON data in its RFC 8785 form.

    Args:
        data: JSON data.

    Returns:
        UTF-8 bytes.

    Raises:
        InvalidArgument: The data is not JSON, or holds NaN, an infinity, or an integer beyond ±(2⁵³ - 1).
    """
    if document := fast_json.canonical(data):
        return document
    check_json_shape(data, allow_tuples=True)
    try:
        return rfc8785.dumps(data)
    except (rfc8785.CanonicalizationError, ValueError) as error:
        raise InvalidArgument(f"the data has no canonical JSON form: {error}") from None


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
