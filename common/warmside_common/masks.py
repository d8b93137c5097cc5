"""Sets of the places in a batch, as the bits of a number. They say which keys of a write are still pending."""

from collections.abc import Iterator, Sequence
from typing import TypeVar

T = TypeVar("T")


def of_all(batch: Sequence[object]) -> int:
    return (1 << len(batch)) - 1


def select(batch: Sequence[T], mask: int) -> Iterator[T]:
    return (item for place, item in enumerate(batch) if mask >> place & 1)


def encode(mask: int) -> bytes:
    return mask.to_bytes((mask.bit_length() + 7) // 8, "little")


def decode(encoded: bytes) -> int:
    return int.from_bytes(encoded, "little")
