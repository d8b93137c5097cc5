"""The options for TLS, tokens and groups."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from warmside import InvalidArgument, Tls
from warmside.wire.credentials import SYSTEM
from warmside.wire.paths import local_path
from warmside_cli.console.options import setting

if TYPE_CHECKING:
    from warmside_common.process.tls import ListenerTls

Token = Annotated[
    str | None,
    setting("--token", "TEXT", "For a server, a token with every right; else the one to show.", holds_secret=True),
]
TokenFile = Annotated[Path | None, setting("--token-file", "FILE", "Holds it.")]
TlsCert = Annotated[Path | None, setting("--tls-cert", "FILE", "This process's certificate for gRPC.")]
TlsKey = Annotated[Path | None, setting("--tls-key", "FILE", "Its key.")]
TlsCa = Annotated[str | None, setting("--tls-ca", "FILE|system", "Who signed the servers' certificates.")]
HttpTlsCert = Annotated[Path | None, setting("--http-tls-cert", "FILE", "The certificate of the HTTP port.")]
HttpTlsKey = Annotated[Path | None, setting("--http-tls-key", "FILE", "Its key.")]
HttpTlsClientCa = Annotated[Path | None, setting("--http-tls-client-ca", "FILE", "Turns on mutual TLS for HTTP.")]
Insecure = Annotated[bool, setting("--insecure", "", "Let anybody who reaches a port in, with no token.")]
HttpHosts = Annotated[
    str, setting("--http-hosts", "NAME,...", "More names of the HTTP port, for callers with no token.")
]


def listener_tls(prefix: str, cert: Path | None, key: Path | None, client_ca: Path | None) -> "ListenerTls | None":
    from warmside_common.process.tls import ListenerTls

    if not (cert or key or client_ca):
        return None
    if not (cert and key):
        raise InvalidArgument(f"TLS needs both {prefix}-cert and {prefix}-key")
    return ListenerTls(local_path(cert), local_path(key), client_ca and local_path(client_ca))


def http_hosts(given: str) -> frozenset[str]:
    names = frozenset(filter(None, map(str.strip, given.split(","))))
    if not all(re.fullmatch(r"[\w.-]+", name) for name in names):
        raise InvalidArgument("--http-hosts takes host names, with no scheme, port or star")
    return names


def calling_tls(ca: str | Path | None, cert: Path | None, key: Path | None) -> Tls | None:
    return Tls(ca or SYSTEM, cert, key) if ca or cert or key else None
