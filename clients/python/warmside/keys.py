"""Cache keys that every language can work out alike."""

import hashlib
from typing import Any

import rfc8785

from warmside.errors import InvalidArgument
from warmside.wire.limits import check_json_shape


def canonical_json(data: Any) -> bytes:
    """The RFC 8785 form of JSON data. NaN, infinities and integers beyond 2**53 have none."""
    check_json_shape(data, allow_tuples=True)
    try:
        return rfc8785.dumps(data)
    except (rfc8785.CanonicalizationError, ValueError) as error:
        raise InvalidArgument(f"the data has no canonical JSON form: {error}") from None


def of(data: Any) -> str:
    """The SHA-256 of `canonical_json(data)`, in hex."""
    return hashlib.sha256(canonical_json(data)).hexdigest()
