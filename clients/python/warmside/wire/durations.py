"""Protobuf durations, to the millisecond."""

from google.protobuf.duration_pb2 import Duration


def from_milliseconds(milliseconds: int) -> Duration:
    return Duration(seconds=milliseconds // 1000, nanos=milliseconds % 1000 * 1_000_000)


def seconds_in(duration: Duration) -> float:
    return duration.seconds + duration.nanos / 1e9
