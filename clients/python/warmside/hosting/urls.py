"""Signed URLs. The signature covers all but the base, so a URL works on any sidecar and behind any proxy."""

import base64
import hmac
import re
import time
from collections.abc import Sequence
from dataclasses import dataclass
from urllib.parse import quote

from warmside.errors import PermissionDenied, Unavailable
from warmside.v1.media_link_pb2 import UrlKey

ROUTE = "/files/"
_TOKEN = re.compile(r"(([0-9]{1,9})\.([0-9]{1,12})\.([0-9]{1,19})\.([0-9a-f]{0,64}))\.([\w-]{43})", re.ASCII)


@dataclass(frozen=True)
class Grant:
    """What a URL allows: a file until a time, or one version of it for as long as a slot lives."""

    path: str
    expires: int = 0
    slot: int = 0
    version: str = ""


class UrlSigner:
    def __init__(self, base: str, keys: Sequence[UrlKey]) -> None:
        if not keys:
            raise Unavailable("this sidecar has never reached a server, and so has no key for URLs")
        self._base = base.rstrip("/")
        self._keys = {key.id: key for key in keys}
        self._signing = keys[0]

    def sign(self, grant: Grant) -> str:
        terms = f"{self._signing.id}.{grant.expires}.{grant.slot}.{grant.version}"
        signature = _signature(self._signing.secret, terms, grant.path)
        return f"{self._base}{ROUTE}{quote(grant.path)}?token={terms}.{signature}"

    def verify(self, path: str, token: str) -> Grant:
        parts = _TOKEN.fullmatch(token)
        key = self._keys.get(int(parts[2])) if parts else None
        if not (parts and key and hmac.compare_digest(parts[6], _signature(key.secret, parts[1], path))):
            raise PermissionDenied("the URL is not signed for this file")
        grant = Grant(path, int(parts[3]), int(parts[4]), parts[5])
        retired = key.HasField("expire_time") and time.time() >= key.expire_time.ToMilliseconds() / 1000
        if retired or (not grant.slot and time.time() >= grant.expires):
            raise PermissionDenied("the URL has expired")
        return grant


def _signature(secret: bytes, terms: str, path: str) -> str:
    digest = hmac.digest(secret, f"{terms}\n{path}".encode(errors="surrogatepass"), "sha256")
    return base64.urlsafe_b64encode(digest).decode().rstrip("=")
