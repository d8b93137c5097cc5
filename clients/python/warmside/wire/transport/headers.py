"""gRPC's use of HTTP/2 headers: requests, timeouts, metadata and statuses. No I/O."""

import binascii
from collections.abc import Sequence
from urllib.parse import unquote

from warmside.wire.status import Code, Metadata, RpcError

Header = tuple[bytes, bytes]

CONTENT_TYPE = (b"content-type", b"application/grpc")
OK = ((b"grpc-status", b"0"),)

_MAX_TIMEOUT = 10**8 - 1
_NOT_METADATA = (b":", b"grpc-", b"content-type")
_CODES_BY_HTTP_STATUS = {
    b"400": Code.INTERNAL,
    b"401": Code.UNAUTHENTICATED,
    b"403": Code.PERMISSION_DENIED,
    b"404": Code.UNIMPLEMENTED,
} | dict.fromkeys((b"429", b"502", b"503", b"504"), Code.UNAVAILABLE)


def of_request(scheme: str, authority: str, path: str, metadata: Metadata) -> tuple[Header, ...]:
    pseudo = {b":method": "POST", b":scheme": scheme, b":path": path, b":authority": authority}
    return (
        *((name, value.encode()) for name, value in pseudo.items()),
        CONTENT_TYPE,
        (b"te", b"trailers"),
        *of_metadata(metadata),
    )


def of_timeout(seconds: float) -> Header:
    """Rounds down, so that the other end does not go on after this one has given up."""
    if seconds < _MAX_TIMEOUT / 1000:
        return b"grpc-timeout", b"%dm" % (seconds * 1000) if seconds >= 0.001 else b"1n"
    return b"grpc-timeout", b"%dS" % min(seconds, _MAX_TIMEOUT)


def of_metadata(metadata: Metadata) -> list[Header]:
    return [
        (name.encode(), value.encode() if isinstance(value, str) else binascii.b2a_base64(value).rstrip(b"=\n"))
        for name, value in metadata
    ]


def metadata_in(headers: Sequence[Header]) -> Metadata:
    metadata: list[tuple[str, str | bytes]] = []
    for name, value in headers:
        if name.startswith(_NOT_METADATA):
            continue
        try:
            decoded = binascii.a2b_base64(value + b"==") if name.endswith(b"-bin") else value.decode("latin-1")
        except binascii.Error:
            continue
        metadata.append((name.decode("latin-1"), decoded))
    return metadata


def error_in(trailers: Sequence[Header]) -> RpcError | None:
    """None if the status is OK. Also for the headers of an answer that is not gRPC's, as a proxy's may be."""
    fields = dict(trailers)
    code = fields.get(b"grpc-status", b"")
    if code == b"0":
        return None
    if code.isdigit() and len(code) < 10:
        details = unquote(fields.get(b"grpc-message", b"").decode(errors="replace"))
        return RpcError(Code(int(code)), details, metadata_in(trailers))
    if (status := fields.get(b":status", b"200")) != b"200":
        return RpcError(_CODES_BY_HTTP_STATUS.get(status, Code.UNKNOWN), f"it answered with HTTP {status.decode()}")
    return RpcError(Code.UNKNOWN, "the call ended without a gRPC status")
