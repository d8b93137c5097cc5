"""The result types of locks, idempotency and counters. Times are on Postgres's clock."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import datetime
from typing import Any, Generic, TypeVar

from warmside.v1 import counters_pb2, idempotency_pb2, locks_pb2
from warmside.wire import values
from warmside.wire.durations import datetime_of, optional_datetime, seconds_in

T = TypeVar("T")


@dataclass(frozen=True, slots=True)
class Lock:
    """A held lock."""

    key: str
    owner: str
    token: int
    """The fencing token: larger than that of every earlier holder."""
    ttl: float
    acquired_at: datetime
    expires_at: datetime

    @classmethod
    def from_proto(cls, lock: locks_pb2.Lock) -> Lock:
        times = datetime_of(lock.acquire_time), datetime_of(lock.expire_time)
        return cls(lock.key, lock.owner, lock.token, seconds_in(lock.ttl), *times)


@dataclass(frozen=True, slots=True)
class Record:
    """An idempotency record."""

    key: str
    scope: str
    owner: str
    state: str
    """"reserved", "finalized", "lapsed" if its work was cut short, or "released" if that is remembered."""
    request_sha256: str | None
    first_seen_at: datetime
    last_used_at: datetime
    expires_at: datetime | None
    response: Any
    response_sha256: str | None
    """None until it is finalized with a response."""

    @classmethod
    def from_proto(cls, record: idempotency_pb2.Record) -> Record:
        return cls(
            key=record.name.key,
            scope=record.name.scope,
            owner=record.name.owner,
            state=idempotency_pb2.RecordState.Name(record.state).removeprefix("RECORD_STATE_").lower(),
            request_sha256=record.request_sha256 or None,
            first_seen_at=datetime_of(record.first_seen_time),
            last_used_at=datetime_of(record.last_used_time),
            expires_at=optional_datetime(record, "expire_time"),
            response=values.decode(record.response) if record.HasField("response") else None,
            response_sha256=record.response_sha256 or None,
        )


@dataclass(frozen=True, slots=True)
class Reservation:
    """The right to do a request's work or, if it is `replayed`, the record of that work."""

    key: str
    scope: str
    owner: str
    id: str
    replayed: bool = False
    record: Record | None = None
    resumed: bool = False
    """An earlier `reserve` made this reservation, and its caller may still be working on it."""
    attempt: str = ""
    """Tells the counters which attempt at the work this is."""

    @property
    def response(self) -> Any:
        """The recorded response, for a replay."""
        return self.record and self.record.response


@dataclass(frozen=True, slots=True)
class Once(Generic[T]):
    """The result of `run_once_result`."""

    value: T
    replayed: bool
    """False only if this call ran the function."""
    record: Record


@dataclass(frozen=True, slots=True)
class Counter:
    """A counter. `resets_at` and `resets_in` are None if its window has no end."""

    key: str
    count: int
    resets_at: datetime | None
    resets_in: float | None
    replayed: bool = False
    """This increment was already counted: under its request id, or by an earlier attempt of `run_once`."""
    window: int | None = None
    """Identifies the window, for `refund`. None if no window is open."""

    @classmethod
    def from_proto(cls, counter: counters_pb2.Counter, replayed: bool = False) -> Counter:
        resets_at = optional_datetime(counter, "reset_time")
        resets_in = seconds_in(counter.resets_in) if resets_at else None
        return cls(counter.key, counter.count, resets_at, resets_in, replayed, counter.window or None)
