"""The result types of files, slots and events."""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from warmside.results import TIER_NAMES
from warmside.v1 import events_pb2, files_pb2, objects_pb2, slots_pb2
from warmside.wire.durations import datetime_of, optional_datetime


@dataclass(frozen=True, slots=True)
class FileInfo:
    """A file's metadata."""

    path: str
    size: int
    version: str
    modified_at: datetime
    source: str
    """"disk" if all of it is on this host's SSD, and otherwise "origin"."""
    stale: bool
    """The origin was unreachable, so this describes the copy on the SSD."""
    views: int
    hot: bool
    attributes: dict[str, Any]
    """From a content_added event of the last 10 minutes."""
    sha256: str | None = None
    """This and `content_type` are set only for an object."""
    content_type: str | None = None

    @classmethod
    def from_proto(cls, status: files_pb2.FileStatus) -> FileInfo:
        file = status.file
        return cls(
            path=file.path,
            size=file.size,
            version=file.version,
            modified_at=datetime_of(file.modify_time),
            source=TIER_NAMES[status.tier],
            stale=status.stale,
            views=status.views,
            hot=status.hot,
            attributes=json.loads(attributes) if (attributes := status.attributes) else {},
            sha256=file.sha256 or None,
            content_type=file.content_type or None,
        )


@dataclass(frozen=True, slots=True)
class ObjectInfo:
    """An object's entry in the index."""

    path: str
    sha256: str
    size: int
    content_type: str
    etag: str
    """As HTTP sends it. It is not an MD5."""
    created_at: datetime
    expires_at: datetime | None
    indexed: bool
    """False if another program had already put the same bytes there. Warmside then never removes the file."""
    md5: str | None = None
    """In hex. None if an older server stored the object."""

    @classmethod
    def from_proto(cls, stored: objects_pb2.Object) -> ObjectInfo:
        times = datetime_of(stored.create_time), optional_datetime(stored, "expire_time")
        return cls(
            stored.path,
            stored.sha256,
            stored.size,
            stored.content_type,
            stored.etag,
            *times,
            stored.indexed,
            stored.md5 or None,
        )


@dataclass(frozen=True, slots=True)
class FolderEntry:
    """A file or a folder in a listing."""

    path: str
    is_folder: bool
    size: int
    modified_at: datetime

    @classmethod
    def from_proto(cls, entry: files_pb2.FolderEntry) -> FolderEntry:
        return cls(entry.path, entry.is_folder, entry.size, datetime_of(entry.modify_time))


@dataclass(frozen=True, slots=True)
class SkippedEntry:
    """A name that a listing left out: a recycle bin, or something that cannot be read."""

    path: str
    reason: str


@dataclass(frozen=True, slots=True)
class FolderPage:
    """One page of `list_folder`."""

    entries: list[FolderEntry]
    next_page_token: str | None
    skipped: list[SkippedEntry] = field(default_factory=list)


@dataclass(frozen=True, slots=True)
class Holding:
    """A file's copy on one host."""

    host: str
    path: str
    size: int
    cached_bytes: int
    pinned: bool
    error: str | None
    """Why that host could not carry out an order to all hosts."""

    @classmethod
    def from_proto(cls, held: files_pb2.Holding) -> Holding:
        return cls(held.host, held.path, held.size, held.cached_bytes, held.pinned, held.error or None)


@dataclass(frozen=True, slots=True)
class Slot:
    """A holder's state, and the fleet's counts. With neither `granted` nor a `position`, the holder has nothing."""

    granted: bool
    position: int
    """The position in the queue, from 1. Otherwise 0."""
    active: int
    queued: int
    limit: int

    @classmethod
    def from_proto(cls, slot: slots_pb2.SlotState) -> Slot:
        return cls(slot.granted, slot.position, slot.counts.active, slot.counts.queued, slot.counts.limit)


@dataclass(frozen=True, slots=True)
class FileStats:
    """This host's files since its sidecar started, the fleet's slots, and the origin."""

    hits: int
    """Files opened that were whole on the SSD."""
    misses: int
    hit_rate_percent: float
    bytes_from_disk: int
    bytes_from_origin: int
    byte_hit_rate_percent: float
    disk_used_bytes: int
    disk_max_bytes: int
    files_on_disk: int
    active_streams: int | None
    """This, `queued_streams` and `max_streams` are None if no server can be reached."""
    queued_streams: int | None
    max_streams: int | None
    origin_state: str
    """"healthy", "degraded", "unavailable", or "unknown" with no server or no origin."""
    origin_error: str | None
    origin_bytes_read: int

    @classmethod
    def from_proto(cls, stats: files_pb2.GetFileStatsResponse) -> FileStats:
        known = stats.HasField("slots")
        state = files_pb2.OriginState.Name(stats.origin.state).removeprefix("ORIGIN_STATE_").lower()
        return cls(
            hits=stats.hits,
            misses=stats.misses,
            hit_rate_percent=_percent(stats.hits, stats.misses),
            bytes_from_disk=stats.bytes_from_disk,
            bytes_from_origin=stats.bytes_from_origin,
            byte_hit_rate_percent=_percent(stats.bytes_from_disk, stats.bytes_from_origin),
            disk_used_bytes=stats.disk_used_bytes,
            disk_max_bytes=stats.disk_max_bytes,
            files_on_disk=stats.files_on_disk,
            active_streams=stats.slots.active if known else None,
            queued_streams=stats.slots.queued if known else None,
            max_streams=stats.slots.limit if known else None,
            origin_state=state if stats.origin.state else "unknown",
            origin_error=stats.origin.last_error or None,
            origin_bytes_read=stats.origin.bytes_read,
        )


@dataclass(frozen=True, slots=True)
class MediaEvent:
    """An event of `events.subscribe`."""

    id: str
    """Pass it as `after` to resume."""
    type: str
    time: datetime
    host: str | None
    path: str | None
    user: str | None
    details: dict[str, Any]

    @classmethod
    def from_proto(cls, event: events_pb2.Event) -> MediaEvent:
        time, details = datetime_of(event.time), json.loads(event.details or "{}")
        return cls(event.id, event.type, time, event.host or None, event.path or None, event.user or None, details)


def _percent(part: int, rest: int) -> float:
    return round(100 * part / (part + rest), 2) if part else 0.0
