"""The little of protobuf's encoding that is needed to send bytes which are at hand without copying them about."""

from functools import lru_cache

_LENGTH_DELIMITED = 2


@lru_cache(4096)
def field_head(number: int, size: int) -> bytes:
    """What comes before the `size` bytes of a text, bytes or message field, whose number is under 16."""
    head = bytearray([number << 3 | _LENGTH_DELIMITED])
    while size > 0x7F:
        head.append(size & 0x7F | 0x80)
        size >>= 7
    return bytes([*head, size])
