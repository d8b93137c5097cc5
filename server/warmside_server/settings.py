"""A server's settings. docs/settings.md explains each."""

from dataclasses import dataclass, field
from pathlib import Path

from warmside.wire.address import HostPort
from warmside.wire.credentials import Tls
from warmside_common.process.tls import ListenerTls


@dataclass(frozen=True)
class MediaSettings:
    origin: str | None = field(repr=False)
    origin_password: str | None = field(repr=False)
    origin_timeout: float
    origin_read_only: bool
    watch_origin: bool
    check_rate: int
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
class AccessSettings:
    token: str | None = field(repr=False)
    token_file: Path | None
    tokens_file: Path | None
    tls: ListenerTls | None
    peer_tls: Tls | None
    http_tls: ListenerTls | None
    insecure: bool
    private_token: str | None = field(default=None, repr=False)
    http_hosts: frozenset[str] = frozenset()

    @property
    def has_tokens(self) -> bool:
        """Whether gRPC needs a token. A private token does not shut out the callers of mutual TLS."""
        return bool(self.token or self.token_file or self.tokens_file or (self.private_token and not self.is_mutual))

    @property
    def is_mutual(self) -> bool:
        return bool(self.tls and self.tls.client_ca)


@dataclass(frozen=True)
class ServerSettings:
    redis: str = field(repr=False)
    postgres: str = field(repr=False)
    deployment: str | None
    media: MediaSettings
    access: AccessSettings
    listen: HostPort
    http: HostPort
    advertise: HostPort | None
    lease: float
    postgres_grace: float
    directory_entries: int
    connect_timeout: float | None
