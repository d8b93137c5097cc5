"""Validates the client's arguments, and turns them into messages."""

import os
from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta
from typing import Any, Literal, Protocol, cast

from google.protobuf.duration_pb2 import Duration
from google.protobuf.timestamp_pb2 import Timestamp

import warmside
from warmside.errors import InvalidArgument
from warmside.v1.entry_pb2 import Computation, Item
from warmside.wire import values
from warmside.wire.durations import LAST_SECOND, NEVER_SECONDS, from_seconds
from warmside.wire.limits import (
    ANY_VERSION,
    MAX_BATCH_BYTES,
    MAX_BATCH_KEYS,
    MAX_CLAIM_SECONDS,
    MAX_COST,
    MAX_TTL_SECONDS,
    check_key,
    check_lease,
    check_range,
    check_tags,
    check_ttl,
)

Seconds = float | timedelta
Ttl = Seconds | Literal["forever"]
Moment = datetime | float
"""A datetime with a time zone, or Unix time."""

_YES, _NO = ("", "true", "1", "yes", "on"), ("false", "0", "no", "off")


class _HasToken(Protocol):
    @property
    def token(self) -> int: ...


Fence = int | _HasToken
"""A lock's fencing token, or the lease that has it."""


def seconds_of(span: Seconds, what: str = "TTL") -> float:
    if isinstance(span, timedelta):
        return span.total_seconds()
    if isinstance(span, bool) or not isinstance(span, (int, float)):
        raise InvalidArgument(f"a {what} is a number of seconds or a timedelta, not {span!r:.80}")
    return span


def deadline_seconds(span: Seconds, name: str) -> float:
    seconds = seconds_of(span, name)
    if not 0 < seconds <= 86400:
        raise InvalidArgument(f"{name} is above 0 and at most a day, but this is {seconds} s")
    return seconds


def waiting_seconds(wait: Seconds) -> float:
    return check_range(seconds_of(wait, "wait"), "a wait", MAX_CLAIM_SECONDS)


def enabled_by_environment() -> bool:
    setting = os.environ.get("WARMSIDE_ENABLED", "").strip().lower()
    if setting not in (*_YES, *_NO):
        raise InvalidArgument(f"WARMSIDE_ENABLED is true or false, not {setting!r}")
    return setting in _YES


def duration(ttl: Seconds, what: str = "TTL") -> Duration:
    seconds = seconds_of(ttl, what)
    check_ttl(seconds, what)
    return from_seconds(seconds)


def lease_duration(lease: Seconds) -> Duration:
    return duration(check_lease(seconds_of(lease, "lease")))


def expiry(ttl: Ttl | None, expires_at: Moment | None) -> dict[str, Any]:
    """The `expiry` fields of a request."""
    if expires_at is None:
        if ttl == "forever":
            return {"expire_time": Timestamp(seconds=NEVER_SECONDS)}
        return {} if ttl is None else {"ttl": duration(ttl)}
    if ttl is not None:
        raise InvalidArgument("give ttl or expires_at, not both")
    if isinstance(expires_at, datetime):
        if expires_at.utcoffset() is None:
            raise InvalidArgument("expires_at needs a time zone, because hosts may be in different ones")
        expires_at = expires_at.timestamp()
    if not isinstance(expires_at, (int, float)) or not 0 <= expires_at <= LAST_SECOND:
        raise InvalidArgument(f"expires_at is a datetime or Unix time in seconds, not {expires_at!r:.80}")
    time = Timestamp()
    time.FromMilliseconds(round(expires_at * 1000))
    return {"expire_time": time}


def computation(cost: float | None, seconds: float | None = None) -> Computation | None:
    if cost is None and seconds is None:
        return None
    return Computation(
        seconds=check_range(seconds or 0, "a computation's time", MAX_TTL_SECONDS),
        cost=check_range(cost or 0, "a cost", MAX_COST),
    )


def encode_item(item: "warmside.Item") -> Item:
    return Item(
        key=check_key(item.key),
        value=values.encode(item.value),
        tags=check_tags(item.tags),
        computation=computation(item.cost, item.compute_seconds),
        fingerprint=item.fingerprint,
        **expiry(item.ttl, item.expires_at),
    )


def whole_number(number: int, what: str, maximum: int, *, minimum: int = 0) -> int:
    if isinstance(number, bool) or not isinstance(number, int) or not minimum <= number <= maximum:
        raise InvalidArgument(f"{what} is a whole number from {minimum} to {maximum:,}, not {number!r:.80}")
    return number


def token_of(fence: Fence | None) -> int:
    """The fencing token, or 0 for none."""
    if fence is None:
        return 0
    return whole_number(cast(int, getattr(fence, "token", fence)), "a fencing token", ANY_VERSION, minimum=1)


def key_batches(keys: list[str]) -> Iterator[list[str]]:
    for start in range(0, len(keys), MAX_BATCH_KEYS):
        yield keys[start : start + MAX_BATCH_KEYS]


def item_batches(items: Iterable[Item]) -> Iterator[list[Item]]:
    batch: list[Item] = []
    batch_bytes = 0
    for item in items:
        size = item.ByteSize()
        if len(batch) == MAX_BATCH_KEYS or batch_bytes + size > MAX_BATCH_BYTES:
            yield batch
            batch, batch_bytes = [], 0
        batch.append(item)
        batch_bytes += size
    if batch:
        yield batch
