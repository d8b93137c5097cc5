"""Signed URLs. The signature does not cover the base, so a URL works on any sidecar and behind any proxy."""

import base64
import hmac
import re
import time
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from urllib.parse import quote

from cachetools import LRUCache

from warmside.errors import PermissionDenied, Unavailable
from warmside.v1.media_link_pb2 import UrlKey

ROUTE = "/files/"
_REMEMBERED_URLS = 1000
_TOKEN = re.compile(r"(([0-9]{1,9})\.([0-9]{1,12})\.([0-9]{1,19})\.([0-9a-f]{0,64}))\.([\w-]{43})", re.ASCII)


@dataclass(frozen=True)
class Grant:
    """The access that a URL gives: a file until a time, or one version of it while a slot lives."""

    path: str
    expires: int = 0
    slot: int = 0
    version: str = ""


def covers(key: UrlKey, path: str) -> bool:
    return not key.folder or f"{unicodedata.normalize('NFC', path)}/".startswith(f"{key.folder}/")


def narrowed(key: UrlKey, path: str) -> UrlKey:
    """Derive the key of a path in the given key's folder. The parent key cannot be computed from the result."""
    narrow = UrlKey()
    narrow.CopyFrom(key)
    narrow.folder = path
    for name in filter(None, path.removeprefix(key.folder).split("/")):
        narrow.secret = hmac.digest(narrow.secret, name.encode(errors="surrogatepass"), "sha256")
    return narrow


class UrlSigner:
    def __init__(self, base: str, keys: Sequence[UrlKey]) -> None:
        if not keys:
            raise Unavailable("this sidecar has no key for URLs: it has never reached a server, or may read no files")
        self._base = base.rstrip("/")
        self._keys = keys
        # A player sends one URL with each of its many ranges.
        self._genuine: LRUCache[tuple[str, str], tuple[UrlKey, Grant]] = LRUCache(_REMEMBERED_URLS)

    def sign(self, grant: Grant) -> str:
        if not (key := self._key_for(self._keys[0].id, grant.path)):
            raise PermissionDenied(f"this sidecar may not read {grant.path!r}")
        terms = f"{key.id}.{grant.expires}.{grant.slot}.{grant.version}"
        signature = _signature(_secret_of(key, grant.path) if key.HasField("folder") else key.secret, terms, grant.path)
        return f"{self._base}{ROUTE}{quote(grant.path)}?token={terms}.{signature}"

    def verify(self, path: str, token: str) -> Grant:
        key, grant = self._genuine.get((path, token)) or self._check_signature(path, token)
        retired = key.HasField("expire_time") and time.time() >= key.expire_time.ToMilliseconds() / 1000
        if retired or (not grant.slot and time.time() >= grant.expires):
            raise PermissionDenied("the URL has expired")
        return grant

    def _check_signature(self, path: str, token: str) -> tuple[UrlKey, Grant]:
        parts = _TOKEN.fullmatch(token)
        key = self._key_for(int(parts[2]), path) if parts else None
        if not (parts and key and _is_signed(key, parts[1], path, parts[6])):
            raise PermissionDenied("the URL is not signed for this file")
        signed = key, Grant(path, int(parts[3]), int(parts[4]), parts[5])
        self._genuine[path, token] = signed
        return signed

    def _key_for(self, key_id: int, path: str) -> UrlKey | None:
        usable = (key for key in self._keys if key.id == key_id and covers(key, path))
        return min(usable, key=lambda key: len(key.folder), default=None)


def _secret_of(key: UrlKey, path: str) -> bytes:
    return narrowed(key, unicodedata.normalize("NFC", path)).secret


def _is_signed(key: UrlKey, terms: str, path: str, signature: str) -> bool:
    """A fleet with no tokens signs with the widest key itself."""
    if not key.folder and hmac.compare_digest(signature, _signature(key.secret, terms, path)):
        return True
    return hmac.compare_digest(signature, _signature(_secret_of(key, path), terms, path))


def _signature(secret: bytes, terms: str, path: str) -> str:
    digest = hmac.digest(secret, f"{terms}\n{path}".encode(errors="surrogatepass"), "sha256")
    return base64.urlsafe_b64encode(digest).decode().rstrip("=")
