"""What a server is told at its start. docs/settings.md explains each."""

from dataclasses import dataclass, field

from warmside.wire.address import HostPort


@dataclass(frozen=True)
class MediaSettings:
    origin: str | None = field(repr=False)
    origin_password: str | None = field(repr=False)
    origin_timeout: float
    origin_read_only: bool
    version_check: float
    hot_views: int
    hot_window: float
    max_streams: int
    max_streams_per_host: int | None
    max_streams_per_user: int | None
    max_queue: int
    slot_idle: float
    slot_grace: float
    public_url: str | None


@dataclass(frozen=True)
class ServerSettings:
    redis: str = field(repr=False)
    postgres: str = field(repr=False)
    media: MediaSettings
    listen: HostPort
    http: HostPort
    advertise: HostPort | None
    lease: float
    directory_entries: int
    connect_timeout: float
