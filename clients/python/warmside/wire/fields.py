"""A small part of protobuf's encoding, to send existing bytes without copying them."""

from functools import lru_cache

_LENGTH_DELIMITED = 2


@lru_cache(4096)
def field_head(number: int, size: int) -> bytes:
    """The tag and length of a text, bytes or message field whose number is under 16."""
    head = bytearray([number << 3 | _LENGTH_DELIMITED])
    while size > 0x7F:
        head.append(size & 0x7F | 0x80)
        size >>= 7
    return bytes([*head, size])
