"""Sizes, durations and times, as people write them."""

import re
from datetime import datetime
from decimal import Decimal
from typing import Literal

from warmside import InvalidArgument

_NUMBER = r"([0-9]+(?:\.[0-9]+)?)"
_SIZE = re.compile(rf"{_NUMBER} ?(?:([kmgt])(i)?)?b?", re.IGNORECASE | re.ASCII)
_DURATION_PART = re.compile(rf"{_NUMBER} ?(ms|s|min|m|h|d|w|y) ?")
_SECONDS = {"ms": 0.001, "s": 1, "min": 60, "m": 60, "h": 3600, "d": 86400, "w": 7 * 86400, "y": 365 * 86400}


def parse_size(text: str, flag: str) -> int:
    match = _SIZE.fullmatch(text.strip())
    if not match:
        raise InvalidArgument(f"{flag} takes a size like 256MiB or 500GB, not {text!r}")
    number, prefix, binary = match.groups()
    power = "kmgt".index(prefix.lower()) + 1 if prefix else 0
    return int(Decimal(number) * (1024 if binary else 1000) ** power)


def parse_duration(text: str, flag: str) -> float:
    """Seconds. A bare number is seconds too."""
    text = text.strip()
    if re.fullmatch(_NUMBER, text):
        return float(text)
    if not text or _DURATION_PART.sub("", text):
        raise InvalidArgument(f"{flag} takes a duration like 90, 10m, 1h30m or 30d, not {text!r}")
    return sum(float(number) * _SECONDS[unit] for number, unit in _DURATION_PART.findall(text))


def optional_duration(text: str | None, flag: str) -> float | None:
    return None if text is None else parse_duration(text, flag)


def optional_ttl(text: str | None) -> float | Literal["forever"] | None:
    return "forever" if text == "forever" else optional_duration(text, "--ttl")


def parse_time(text: str, flag: str) -> datetime:
    try:
        time = datetime.fromisoformat(text.strip().replace("Z", "+00:00"))
    except ValueError:
        time = None
    if time is None or time.tzinfo is None:
        raise InvalidArgument(f"{flag} takes a time with its zone, like 2030-01-31T09:00:00Z, not {text!r}")
    return time


def format_size(size: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB"):
        if size < 1024:
            return f"{size:.0f} {unit}" if unit == "B" else f"{size:.1f} {unit}"
        size /= 1024
    return f"{size:.1f} TiB"


def format_duration(seconds: float) -> str:
    """A form that `parse_duration` reads back."""
    unit = next((unit for unit in ("d", "h", "m") if seconds and seconds % _SECONDS[unit] == 0), "s")
    return f"{seconds / _SECONDS[unit]:.13g}{unit}"
