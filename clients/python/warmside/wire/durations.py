"""Protobuf durations and times."""

from datetime import datetime, timedelta, timezone
from typing import Any

from google.protobuf.duration_pb2 import Duration
from google.protobuf.timestamp_pb2 import Timestamp

NEVER_SECONDS = 253_370_764_800
"""9999-01-01T00:00:00Z, in Unix time: the `expire_time` of an entry that never expires."""
LAST_SECOND = 253_402_300_799
"""The end of that year, which is the latest valid time."""

_EPOCH = datetime.fromtimestamp(0, timezone.utc)


def from_milliseconds(milliseconds: int) -> Duration:
    return Duration(seconds=milliseconds // 1000, nanos=milliseconds % 1000 * 1_000_000)


def from_seconds(seconds: float) -> Duration:
    """Round to the nearest millisecond, which is the unit of the stores."""
    return from_milliseconds(round(seconds * 1000))


def seconds_in(duration: Duration) -> float:
    return duration.seconds + duration.nanos / 1e9


def datetime_of(time: Timestamp) -> datetime:
    return _EPOCH + timedelta(0, time.seconds, time.nanos // 1000)


def optional_datetime(message: Any, field: str) -> datetime | None:
    return datetime_of(getattr(message, field)) if message.HasField(field) else None


def milliseconds_in(duration: Duration) -> int:
    """The milliseconds in a duration that is not negative. It is several times faster than protobuf's own method."""
    return duration.seconds * 1000 + duration.nanos // 1_000_000


def set_milliseconds(time: Duration | Timestamp, milliseconds: int) -> None:
    time.seconds, time.nanos = milliseconds // 1000, milliseconds % 1000 * 1_000_000
