"""How a channel to a server proves who is calling, and checks who answers."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import grpc

from warmside.errors import InvalidArgument
from warmside.wire.address import CHANNEL_OPTIONS
from warmside.wire.early_status import StatusKeepingChannel
from warmside.wire.paths import local_path

SYSTEM = "system"
"""In the place of a CA file: trust the public authorities."""
_TOKEN = re.compile(r"[!-~]{16,1024}")
CALL_KINDS = ("unary_unary", "unary_stream", "stream_unary", "stream_stream")

File = str | os.PathLike[str]


@dataclass(frozen=True)
class Tls:
    """PEM files: the authority that signed the server's certificate and, for mutual TLS, the caller's own."""

    ca: File = SYSTEM
    cert: File | None = None
    key: File | None = None

    def __post_init__(self) -> None:
        if bool(self.cert) != bool(self.key):
            raise InvalidArgument("a TLS certificate and its key go together")

    @property
    def files(self) -> list[File | None]:
        return [None if self.ca == SYSTEM else self.ca, self.key, self.cert]


@dataclass(frozen=True)
class Credentials:
    """Files are read for each new channel, so that they can be replaced under a running process."""

    tls: Tls | None = None
    token: str | None = field(default=None, repr=False)
    token_file: File | None = None

    @classmethod
    def from_environment(cls, tls: Tls | None, token: str | None) -> Credentials:
        ca, cert, key, given, file = (
            os.environ.get(f"WARMSIDE_{name}") or None
            for name in ("TLS_CA", "TLS_CERT", "TLS_KEY", "TOKEN", "TOKEN_FILE")
        )
        token = token or given
        tls = tls or (Tls(ca or SYSTEM, cert, key) if ca or cert or key else None)
        return cls(tls, token and check_token(token), None if token else file)

    def state(self) -> object:
        """It changes when one of the files does."""
        return state_of([*(self.tls.files if self.tls else ()), self.token_file])

    def check(self) -> None:
        self._token()
        self._channel_credentials()

    def channel(self, target: str, kind: Any = grpc.aio) -> Any:
        """`kind` is the module grpc, for a blocking channel."""
        token, secured = self._token(), self._channel_credentials()
        if secured:
            channel = kind.secure_channel(target, secured, CHANNEL_OPTIONS)
        else:
            channel = kind.insecure_channel(target, CHANNEL_OPTIONS)
        if kind is grpc.aio:
            channel = StatusKeepingChannel(channel)
        return _Bearing(channel, token) if token else channel

    def _token(self) -> str | None:
        return read_token(self.token_file) if self.token_file else self.token

    def _channel_credentials(self) -> grpc.ChannelCredentials | None:
        if self.tls is None:
            return None
        return grpc.ssl_channel_credentials(*(read_pem(file) if file else None for file in self.tls.files))


class _Bearing:
    """A channel whose calls carry a token. gRPC's own call credentials work only over TLS."""

    def __init__(self, channel: Any, token: str) -> None:
        self.close = channel.close
        for kind in CALL_KINDS:
            setattr(
                self, kind, partial(_with_metadata, getattr(channel, kind), (("authorization", f"Bearer {token}"),))
            )


def _with_metadata(make: Any, metadata: object, *arguments: Any, **options: Any) -> Any:
    return partial(make(*arguments, **options), metadata=metadata)


def check_token(token: str) -> str:
    if not isinstance(token, str) or not _TOKEN.fullmatch(token):
        raise InvalidArgument("a token has 16 to 1,024 ASCII characters, and no spaces")
    return token


def read_token(file: File) -> str:
    return check_token(read_text(file).strip())


def read_text(file: File) -> str:
    """Also as Windows saves it."""
    content = _read(file)
    try:
        return content.decode("utf-16" if b"\0" in content else "utf-8-sig")
    except UnicodeError:
        raise InvalidArgument(f"{file} is not text in UTF-8 or UTF-16") from None


def read_pem(file: File) -> bytes:
    if b"-----BEGIN " not in (content := _read(file)):
        raise InvalidArgument(f"{file} is not a PEM file")
    return content


def _read(file: File) -> bytes:
    try:
        return local_path(file).read_bytes()
    except OSError as error:
        raise InvalidArgument(f"cannot read {file}: {error.strerror}") from None


def state_of(files: Iterable[File | None]) -> object:
    try:
        statuses = [local_path(file).stat() for file in files if file]
    except OSError:
        return None
    return [(status.st_ino, status.st_size, status.st_ctime_ns) for status in statuses]
