"""The TLS options that asyncpg lacks: the system's authorities, and channel binding.

A login with channel binding proves that a certificate belongs to the server that knows the password. Warmside makes one
such login itself. asyncpg's connections then accept that certificate alone, which shuts out the same attackers.
"""

import hashlib
import os
import socket
import ssl
import struct
from collections.abc import Mapping
from typing import BinaryIO
from urllib.parse import unquote, urlsplit

import certifi
from cryptography import x509
from scramp import ScramClient, ScramException

from warmside.errors import InvalidArgument
from warmside.wire.passwords import shown
from warmside_server.stores.base import TIMEOUT_SECONDS, Misconfigured

_FILE_OPTIONS = {
    "sslrootcert": "root.crt",
    "sslcert": "postgresql.crt",
    "sslkey": "postgresql.key",
    "sslcrl": "root.crl",
}
_SSL_REQUEST, _PROTOCOL_3 = 80877103, 196608
_SASL, _SASL_CONTINUE, _SASL_FINAL = 10, 11, 12
_MECHANISM = "SCRAM-SHA-256-PLUS"
_MAX_MESSAGE_BYTES = 65536
_NO_CHECK_TIME = 0x200000


def with_defaults(options: Mapping[str, str]) -> dict[str, str]:
    """Add libpq's default files, as asyncpg does. Raises InvalidArgument if a file is unusable."""
    files = {name: os.path.expanduser(f"~/.postgresql/{file}") for name, file in _FILE_OPTIONS.items()}
    defaults = {name: file for name, file in files.items() if os.path.exists(file)}
    if "sslkey" in options and "sslcert" not in (*options, *defaults):
        raise InvalidArgument("--postgres has sslkey or $PGSSLKEY, which needs sslcert")
    options = defaults | dict(options)
    if options.get("sslmode") != "disable" and (named := [options[name] for name in _FILE_OPTIONS if name in options]):
        try:
            verifying_context(options)
        except OSError as error:
            raise InvalidArgument(
                f"--postgres cannot use {' or '.join(map(shown, named))} for TLS: {error.strerror}"
            ) from None
    return options


def verifying_context(options: Mapping[str, str]) -> ssl.SSLContext:
    """Verifies the server as far as `sslmode` asks."""
    context, mode, authorities = _client_context(options), options.get("sslmode", ""), options.get("sslrootcert")
    context.check_hostname = mode == "verify-full"
    if authorities not in (None, "system"):
        context.load_verify_locations(authorities)
    elif mode.startswith("verify"):
        context.load_default_certs()
        context.load_verify_locations(certifi.where())
    else:
        context.verify_mode = ssl.CERT_NONE
    if revoked := options.get("sslcrl"):
        context.load_verify_locations(revoked)
        context.verify_flags |= ssl.VERIFY_CRL_CHECK_CHAIN
    return context


def bound_context(url: str, options: Mapping[str, str]) -> ssl.SSLContext:
    """Accepts only the certificate that a login with channel binding proves. It blocks, so run it on a thread."""
    parts = urlsplit(url)
    user = unquote(parts.username or "") or options.get("user") or os.environ.get("PGUSER", "")
    password = unquote(parts.password or "") or options.get("password") or os.environ.get("PGPASSWORD", "")
    login = {
        "user": user,
        "database": unquote(parts.path[1:]) or options.get("dbname") or os.environ.get("PGDATABASE", user),
        "options": options.get("options", ""),
    }
    port = parts.port or int(os.environ.get("PGPORT") or 5432)
    with socket.create_connection((parts.hostname, port), TIMEOUT_SECONDS) as plain:
        plain.sendall(struct.pack("!II", 8, _SSL_REQUEST))
        if plain.recv(1) == b"N":
            raise Misconfigured("it has no TLS, which channel_binding=require needs")
        with verifying_context(options).wrap_socket(plain, server_hostname=parts.hostname) as secured:
            certificate = secured.getpeercert(binary_form=True) or b""
            _log_in(secured, login, password, certificate)
    context = _client_context(options)
    context.check_hostname = False
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN | _NO_CHECK_TIME
    context.load_verify_locations(cadata=certificate)
    return context


def _client_context(options: Mapping[str, str]) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    if options.get("ssl_min_protocol_version") == "TLSv1.3":
        context.minimum_version = ssl.TLSVersion.TLSv1_3
    if newest := options.get("ssl_max_protocol_version"):
        context.maximum_version = ssl.TLSVersion[newest.replace(".", "_")]
    if certificate := options.get("sslcert"):
        context.load_cert_chain(certificate, options.get("sslkey"), options.get("sslpassword", ""))
    return context


def _log_in(secured: ssl.SSLSocket, login: Mapping[str, str], password: str, certificate: bytes) -> None:
    def send(kind: bytes, body: bytes) -> None:
        secured.sendall(kind + struct.pack("!I", 4 + len(body)) + body)

    fields = "".join(f"{name}\0{value}\0" for name, value in login.items() if value)
    send(b"", struct.pack("!I", _PROTOCOL_3) + f"{fields}\0".encode())
    with secured.makefile("rb") as replies:
        if _MECHANISM.encode() not in _expect(replies, _SASL).split(b"\0"):
            raise Misconfigured("it offers no channel binding, which channel_binding=require needs")
        try:
            scram = ScramClient(
                [_MECHANISM], login["user"], password, ("tls-server-end-point", _fingerprint(certificate))
            )
            first = scram.get_client_first().encode()
            send(b"p", f"{_MECHANISM}\0".encode() + struct.pack("!I", len(first)) + first)
            scram.set_server_first(_expect(replies, _SASL_CONTINUE).decode())
            send(b"p", scram.get_client_final().encode())
            scram.set_server_final(_expect(replies, _SASL_FINAL).decode())
        except ScramException as error:
            raise Misconfigured(f"the login with channel binding failed: {error}") from None
    send(b"X", b"")


def _expect(replies: BinaryIO, step: int) -> bytes:
    if len(head := replies.read(5)) < 5:
        raise ConnectionResetError("it has closed the connection")
    body = replies.read(min(int.from_bytes(head[1:], "big"), _MAX_MESSAGE_BYTES) - 4)
    if head[:1] == b"E":
        fields = {field[:1]: field[1:].decode(errors="replace") for field in body.split(b"\0")}
        is_refusal = fields.get(b"C", "").startswith(("28", "3D", "08P01"))
        raise (Misconfigured if is_refusal else ConnectionError)(fields.get(b"M", "it refuses the login"))
    if head[:1] + body[:4] != b"R" + struct.pack("!I", step):
        raise Misconfigured("it does not log in with SCRAM, which channel_binding=require needs")
    return body[4:]


def _fingerprint(certificate: bytes) -> bytes:
    """By RFC 5929: the certificate's own hash, but never a weaker one than SHA-256."""
    algorithm = x509.load_der_x509_certificate(certificate).signature_hash_algorithm
    return hashlib.new(algorithm.name if algorithm and algorithm.digest_size > 32 else "sha256", certificate).digest()
