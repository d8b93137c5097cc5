"""The types that the calls for values take and return."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any, Generic, Literal, TypeVar

from google.protobuf.duration_pb2 import Duration

from warmside import envelopes
from warmside.v1 import entry_pb2, namespaces_pb2, values_pb2
from warmside.wire.durations import NEVER_SECONDS, datetime_of, optional_datetime

T = TypeVar("T")

TIER_NAMES = {number: name.removeprefix("TIER_").lower() for name, number in entry_pb2.Tier.items()}


def _seconds(duration: Duration) -> float | None:
    """None for an unset duration. No TTL is zero."""
    return duration.ToMilliseconds() / 1000 or None


@dataclass(frozen=True, slots=True)
class Entry:
    """A cached value and its metadata."""

    key: str
    value: Any
    version: int
    """Identifies this write. Versions are never reused, and are not ordered."""
    source: str
    """"memory", "disk", "redis" or "postgres"."""
    sha256: str
    created_at: datetime
    expires_at: datetime | None
    """None if the entry never expires."""
    ttl: float | None
    """Seconds, as set. None if the write gave an absolute expiry, or if the entry never expires."""
    tags: tuple[str, ...]
    stale: bool = False
    cost: float | None = None
    """What the value cost to make, if the write recorded it."""
    compute_seconds: float | None = None
    fingerprint: bytes = b""
    """Identifies the code that made the value, if `memoize` stored it."""

    def to_envelope(self) -> dict[str, Any]:
        """Convert it to JSON data, which `envelopes.verify` checks and `warmside load` reads.

        Returns:
            The envelope.
        """
        return envelopes.sign(
            self.value,
            cache_key=self.key,
            created_at=envelopes.format_time(self.created_at),
            expires_at=envelopes.format_time(self.expires_at) if self.expires_at else None,
            ttl_sec=int(self.ttl) if self.ttl and self.ttl.is_integer() else self.ttl,
            source=self.source,
            version=self.version,
            tags=list(self.tags),
            **({} if self.cost is None else {"cost": self.cost, "compute_seconds": self.compute_seconds}),
            **({"fingerprint": self.fingerprint.hex()} if self.fingerprint else {}),
        )

    @classmethod
    def from_proto(cls, entry: entry_pb2.Entry, value: Any) -> Entry:
        expires = entry.expire_time.seconds < NEVER_SECONDS
        return cls(
            key=entry.key,
            value=value,
            version=entry.version,
            source=TIER_NAMES[entry.source],
            sha256=entry.sha256,
            created_at=datetime_of(entry.create_time),
            expires_at=datetime_of(entry.expire_time) if expires else None,
            ttl=_seconds(entry.ttl) if expires else None,
            tags=tuple(entry.tags),
            stale=entry.stale,
            cost=entry.computation.cost if entry.HasField("computation") else None,
            compute_seconds=entry.computation.seconds if entry.HasField("computation") else None,
            fingerprint=entry.fingerprint,
        )


@dataclass(frozen=True, slots=True)
class Item:
    """One write of `set_items`, with an expiry and tags of its own."""

    key: str
    value: Any
    ttl: float | timedelta | Literal["forever"] | None = None
    tags: Sequence[str] = ()
    expires_at: datetime | float | None = None
    cost: float | None = None
    compute_seconds: float | None = None
    fingerprint: bytes = b""
    """That of the entry which this copies, so that `memoize` serves it only to the same code."""


@dataclass(slots=True)
class Result(Generic[T]):
    """A value from `get_or_compute`, and where it came from."""

    value: T
    source: str = "computed"
    """The tier that had it, or "computed" if this call ran the function."""
    stale: bool = False
    stored: bool = False
    """Whether this call put it into the cache."""

    @property
    def cached(self) -> bool:
        """True if the value came from the cache, also after waiting for another caller to compute it."""
        return self.source != "computed"


@dataclass(frozen=True, slots=True)
class KeyPage:
    """One page of `list_keys`."""

    keys: list[str]
    next_page_token: str | None
    """None on the last page."""


@dataclass(frozen=True, slots=True)
class HitCount:
    """The fleet's reads of one durable entry."""

    key: str
    hits: int
    last_hit_at: datetime | None

    @classmethod
    def from_proto(cls, count: values_pb2.HitCount) -> HitCount:
        return cls(count.key, count.hits, optional_datetime(count, "last_hit_time"))


@dataclass(frozen=True, slots=True)
class Event:
    """A change that a watch reports."""

    kind: str
    """"set", "deleted", "touched", "tag_invalidated", "cleared", or "missed" for unreported changes."""
    key: str | None = None
    version: int | None = None
    tag: str | None = None

    @classmethod
    def from_proto(cls, event: values_pb2.WatchResponse) -> Event:
        kind = values_pb2.EventKind.Name(event.kind).removeprefix("EVENT_KIND_").lower()
        return cls(kind, event.key or None, event.version or None, event.tag or None)


@dataclass(frozen=True, slots=True)
class Counts:
    """One tier's reads and size. The fields can also be read by name: `counts["hits"]`."""

    hits: int
    misses: int
    total_requests: int
    hit_rate_percent: float
    cache_size: int
    """This namespace's entries."""
    max_size: int
    """The most entries that the tier holds; 0 if it has no such limit."""
    used_bytes: int
    max_bytes: int

    def __getitem__(self, name: str) -> Any:
        if name not in self.__dataclass_fields__:
            raise KeyError(name)
        return getattr(self, name)


def _count_fields(counts: values_pb2.Counts) -> dict[str, Any]:
    return {name: getattr(counts, name) for name in Counts.__dataclass_fields__}


@dataclass(frozen=True, slots=True)
class Stats(Counts):
    """A namespace's reads on this host. The sizes are those of the nearest tier."""

    tiers: dict[str, Counts]
    computations: int
    """The computations that ran on this host."""
    computations_saved: int
    seconds_saved: float
    cost_saved: float

    @classmethod
    def from_proto(cls, stats: values_pb2.GetStatsResponse) -> Stats:
        tiers = {TIER_NAMES[counts.tier]: Counts(**_count_fields(counts)) for counts in stats.tiers}
        return cls(
            **_count_fields(stats.overall),
            tiers=tiers,
            computations=stats.computations,
            computations_saved=stats.computations_saved,
            seconds_saved=stats.seconds_saved,
            cost_saved=stats.cost_saved,
        )


@dataclass(frozen=True, slots=True)
class Namespace:
    """A namespace's policy. The TTLs are in seconds."""

    name: str
    default_ttl: float | None
    """None if a write that gives no TTL never expires."""
    max_ttl: float | None
    durable: bool
    disk: bool

    @classmethod
    def from_proto(cls, policy: namespaces_pb2.Namespace) -> Namespace:
        return cls(policy.name, _seconds(policy.default_ttl), _seconds(policy.max_ttl), policy.durable, policy.disk)
