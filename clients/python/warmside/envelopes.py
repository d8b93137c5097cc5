"""JSON responses that carry the SHA-256 of their payload.

The digest is the same as that of entries. It uses no secret, so it detects damage but not forgery.
"""

import base64
from collections.abc import Mapping
from datetime import datetime
from typing import Any

from warmside.errors import InvalidArgument
from warmside.wire import values
from warmside.wire.canonical import embed_bytes

_BASE64, _JSON_WITH_BYTES = "base64", "json_with_bytes"


def sign(payload: Any, **fields: Any) -> dict[str, Any]:
    """Wrap a value with its digest.

    Args:
        payload: Bytes, text or JSON data.
        **fields: More members of the envelope. The digest does not cover them.

    Returns:
        The envelope, as JSON data.

    Raises:
        InvalidArgument: The payload cannot be cached.
    """
    value = values.encode(payload)
    envelope = {**fields, "payload": payload}
    if value.HasField("data"):
        envelope |= {"payload": base64.b64encode(payload).decode(), "encoding": _BASE64}
    elif value.HasField("json_with_bytes"):
        envelope |= {"payload": embed_bytes(payload), "encoding": _JSON_WITH_BYTES}
    return envelope | {"signatures": {"sha256": values.digest(value)}}


def verify(envelope: Any) -> bool:
    """Check an envelope.

    Args:
        envelope: Any data.

    Returns:
        Whether it is an envelope, and its payload has its digest.
    """
    try:
        payload_of(envelope)
    except InvalidArgument:
        return False
    return True


def payload_of(envelope: Any) -> Any:
    """Check an envelope, and unwrap it.

    Args:
        envelope: Any data.

    Returns:
        The payload as it was before `sign`.

    Raises:
        InvalidArgument: It is not an envelope, or the payload does not have its digest.
    """
    signatures = envelope.get("signatures") if isinstance(envelope, Mapping) else None
    if not isinstance(signatures, Mapping) or "payload" not in envelope:
        raise InvalidArgument("an envelope has a payload and signatures")
    payload, encoding = envelope["payload"], envelope.get("encoding")
    try:
        if encoding == _BASE64:
            payload = base64.b64decode(payload, validate=True)
        elif encoding == _JSON_WITH_BYTES:
            payload = values.decode_payload(values.JSON_WITH_BYTES, values.to_json(payload))
        elif encoding is not None:
            raise ValueError(f"{encoding!r} is not an encoding")
    except (TypeError, ValueError) as error:
        raise InvalidArgument(f"the payload cannot be decoded: {error}") from None
    if values.digest(values.encode(payload)) != str(signatures.get("sha256")).lower():
        raise InvalidArgument("the payload does not have its SHA-256")
    return payload


def format_time(time: datetime) -> str:
    """Write a time as envelopes do.

    Args:
        time: A time in UTC.

    Returns:
        ISO 8601 with milliseconds, ending in `Z`.
    """
    return time.isoformat(timespec="milliseconds").replace("+00:00", "Z")
