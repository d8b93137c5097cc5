"""JSON responses that carry the SHA-256 of their payload.

The digest is that of entries. It has no secret in it: it shows damage and mix-ups, and not forgery.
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
    """Wrap anything that can be cached as JSON data, with `fields` beside it. The digest covers only the payload."""
    value = values.encode(payload)
    envelope = {**fields, "payload": payload}
    if value.HasField("data"):
        envelope |= {"payload": base64.b64encode(payload).decode(), "encoding": _BASE64}
    elif value.HasField("json_with_bytes"):
        envelope |= {"payload": embed_bytes(payload), "encoding": _JSON_WITH_BYTES}
    return envelope | {"signatures": {"sha256": values.digest(value)}}


def verify(envelope: Any) -> bool:
    """Whether this is an envelope, and its payload has its digest."""
    try:
        payload_of(envelope)
    except InvalidArgument:
        return False
    return True


def payload_of(envelope: Any) -> Any:
    """The payload as it was before `sign`. Raises InvalidArgument unless it has the envelope's digest."""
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
    if values.digest(values.encode(payload)) != signatures.get("sha256"):
        raise InvalidArgument("the payload does not have its SHA-256")
    return payload


def format_time(time: datetime) -> str:
    return time.isoformat(timespec="milliseconds").replace("+00:00", "Z")
