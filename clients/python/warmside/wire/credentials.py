"""How a channel to a server proves who is calling, and checks who answers."""

from __future__ import annotations

import errno
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from warmside.errors import InvalidArgument
from warmside.wire import private_tokens
from warmside.wire.address import Address, HostPort
from warmside.wire.passwords import HIDDEN, shown
from warmside.wire.paths import local_path

if TYPE_CHECKING:
    import ssl

SYSTEM = "system"
"""In the place of a CA file: trust the public authorities."""
_TOKEN = re.compile(r"[!-~]{16,1024}")

File = str | os.PathLike[str]


@dataclass(frozen=True)
class Tls:
    """The PEM files for a TLS connection to a server.

    Attributes:
        ca: The authority that signed the server's certificate, or `"system"` for the public ones.
        cert: The caller's certificate, for mutual TLS.
        key: That certificate's unencrypted key.
    """

    ca: File = SYSTEM
    cert: File | None = None
    key: File | None = None

    def __post_init__(self) -> None:
        if not self.ca:
            raise InvalidArgument('the TLS authority is a file, or "system" for the public ones')
        if bool(self.cert) != bool(self.key):
            raise InvalidArgument("a TLS certificate and its key go together")

    @property
    def files(self) -> list[File | None]:
        """The paths of the authority, the key and the certificate. None stands for a missing one."""
        return [None if self.ca == SYSTEM else self.ca, self.key, self.cert]


@dataclass(frozen=True)
class Credentials:
    """Files are read for each new connection, so that they can be replaced under a running process."""

    tls: Tls | None = None
    token: str | None = field(default=None, repr=False)
    token_file: File | None = None
    own_server: HostPort | None = None
    """With no token given: the only address that the channel connects to, which may have a private token."""

    @classmethod
    def of_client(cls, address: Address, tls: Tls | None, token: str | None) -> Credentials:
        """The variables say how this host calls servers, so a client of a sidecar leaves them to that sidecar."""
        if address.run_dir:
            if token or tls:
                raise InvalidArgument(
                    "an app has the rights of its sidecar, so token= and tls= cannot be applied: "
                    "leave them out, or give a server's HOST:PORT as the address"
                )
            return cls()
        if not isinstance(tls, Tls | None):
            raise InvalidArgument(f"tls is a warmside.Tls, not a {type(tls).__name__}")
        ca, cert, key, given, file = (
            os.environ.get(f"WARMSIDE_{name}") or None
            for name in ("TLS_CA", "TLS_CERT", "TLS_KEY", "TOKEN", "TOKEN_FILE")
        )
        token = token or given
        tls = tls or (Tls(ca or SYSTEM, cert, key) if ca or cert or key else None)
        return cls(tls, token and check_token(token), None if token else file)

    def toward(self, server: HostPort, ip: str | None) -> tuple[Credentials, str | None]:
        """The credentials for a channel to one server, and the IP address that it must use, if any.

        With no token given, `localhost` means 127.0.0.1, so that a private token cannot go to another user on [::1].
        """
        if self.token or self.token_file:
            return self, ip
        if not ip and server.host.lower() == "localhost":
            ip = private_tokens.LOOPBACK
        return replace(self, own_server=HostPort(ip or server.host, server.port)), ip

    def state(self) -> object:
        """A value that changes when one of the files does."""
        private = state_of([private_tokens.file_for(self.own_server)]) if self.own_server else None
        return state_of([*(self.tls.files if self.tls else ()), self.token_file]), private

    def check(self) -> None:
        self.current_token()
        self.ssl_context()

    def current_token(self) -> str | None:
        if self.own_server:
            return private_tokens.read(self.own_server)
        return read_token(self.token_file) if self.token_file else self.token

    def ssl_context(self) -> ssl.SSLContext | None:
        return _ssl_context(self.tls) if self.tls else None


def _ssl_context(tls: Tls) -> ssl.SSLContext:
    import ssl  # It is slow to import, and an app with a sidecar never needs it.

    import certifi

    ca, key, cert = (file and local_path(file) for file in tls.files)
    if key:
        check_secret_file(key, "the TLS key")
    for file in filter(None, (ca, key, cert)):
        read_pem(file)  # OpenSSL would not say which file it cannot read.
    # Not the default context: from Python 3.13 on, that refuses many private authorities that gRPC accepts.
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.set_alpn_protocols(["h2"])
    try:
        if not ca:
            context.load_default_certs()
        context.load_verify_locations(ca or os.environ.get("GRPC_DEFAULT_SSL_ROOTS_FILE_PATH") or certifi.where())
    except OSError as error:
        raise InvalidArgument(f"{tls.ca} holds no authority's certificate: {error}") from None
    try:
        if cert:
            context.load_cert_chain(cert, key, password=b"")
    except OSError as error:
        raise InvalidArgument(f"{cert} and {key} are not a certificate and its unencrypted key: {error}") from None
    return context


def check_token(token: str) -> str:
    if not isinstance(token, str) or not _TOKEN.fullmatch(token):
        raise InvalidArgument("a token has 16 to 1,024 ASCII characters, and no spaces")
    return token


def read_token(file: File) -> str:
    check_secret_file(file, "the token's file")
    return check_token(read_text(file).strip())


def check_secret_file(file: File, what: str) -> None:
    """The name of a file that does not exist is not shown, because it may be the secret itself."""
    try:
        local_path(file).stat()
    except OSError as error:
        raise InvalidArgument(f"cannot read {what}: {error.strerror}; give a path, not the secret itself") from None


def read_text(file: File) -> str:
    """Read a text file, also with a BOM or in UTF-16."""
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
        name = HIDDEN if error.errno == errno.ENAMETOOLONG else shown(file)
        raise InvalidArgument(f"cannot read the file {name}: {error.strerror}") from None


def state_of(files: Iterable[File | None]) -> object:
    try:
        statuses = [local_path(file).stat() for file in files if file]
    except OSError:
        return None
    return [(status.st_ino, status.st_size, status.st_ctime_ns) for status in statuses]
