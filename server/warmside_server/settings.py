"""What a server is told at its start. docs/settings.md explains each."""

from dataclasses import dataclass, field

from warmside.wire.address import HostPort


@dataclass(frozen=True)
class ServerSettings:
    redis: str = field(repr=False)
    postgres: str = field(repr=False)
    origin: str | None
    listen: HostPort
    http: HostPort
    advertise: HostPort | None
    lease: float
    directory_entries: int
    connect_timeout: float
