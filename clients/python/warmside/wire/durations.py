"""Protobuf durations and times."""

from datetime import datetime, timezone
from typing import Any

from google.protobuf.duration_pb2 import Duration
from google.protobuf.timestamp_pb2 import Timestamp


def from_milliseconds(milliseconds: int) -> Duration:
    return Duration(seconds=milliseconds // 1000, nanos=milliseconds % 1000 * 1_000_000)


def from_seconds(seconds: float) -> Duration:
    """To the nearest millisecond, which is what the stores count in."""
    return from_milliseconds(round(seconds * 1000))


def seconds_in(duration: Duration) -> float:
    return duration.seconds + duration.nanos / 1e9


def datetime_of(time: Timestamp) -> datetime:
    return time.ToDatetime(timezone.utc)


def optional_datetime(message: Any, field: str) -> datetime | None:
    return datetime_of(getattr(message, field)) if message.HasField(field) else None
