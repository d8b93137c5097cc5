"""Signed URLs. The signature does not cover the base, so a URL works on any sidecar and behind any proxy.

    /files/PATH?token=KEY.EXPIRES.SLOT.VERSION.SIGNATURE[&download=NAME]
    /files/~KEY.EXPIRES.SLOT.GENERATION.DEPTH.NAME.SIGNATURE/PATH

The second form opens a folder. Its token is in the path, because a playlist's relative links drop the query. It is
signed for one file, its title: the file NAME, in base64, in the folder of the path's first DEPTH parts.
"""

import base64
import hmac
import re
import time
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from urllib.parse import quote, unquote

from cachetools import LRUCache

from warmside.errors import InvalidArgument, PermissionDenied, Unavailable
from warmside.v1.media_link_pb2 import UrlKey
from warmside.wire.limits import check_path

ROUTE = "/files/"
_REMEMBERED_URLS = 1000
_TOKEN = re.compile(r"(([0-9]{1,9})\.([0-9]{1,12})\.([0-9]{1,19})\.([0-9a-f]{0,64}))\.([\w-]{43})", re.ASCII)
_FOLDER_TOKEN = re.compile(
    r"(~([0-9]{1,9})\.([0-9]{1,12})\.([0-9]{1,19})\.([0-9]{1,19})\.([0-9]{1,3})\.([\w-]{2,1366}))\.([\w-]{43})",
    re.ASCII,
)
_REFUSAL = "the URL is not signed for this file"


@dataclass(frozen=True)
class Grant:
    """The access that a URL gives: a file until a time, or one version of it while a slot lives."""

    path: str
    expires: int = 0
    """With a slot it has no effect, and only tells one stream of a folder from another."""
    slot: int = 0
    version: str = ""
    download_as: str = ""
    folder: bool = False
    """It also opens the rest of the file's folder, at any version."""
    generation: int = 0
    """With `folder`: the file's generation, so that deleting the file ends the link."""

    @property
    def scope(self) -> str:
        return self.path.rpartition("/")[0] if self.folder else self.path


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
        self._genuine: LRUCache[tuple[str, str, str], tuple[UrlKey, Grant]] = LRUCache(_REMEMBERED_URLS)

    def sign(self, grant: Grant) -> str:
        if not (key := self._key_for(self._keys[0].id, grant.scope)):
            raise PermissionDenied(f"this sidecar may not read {grant.scope or 'the whole origin'!r}")
        terms = _terms(key, grant)
        secret = _secret_of(key, grant.scope) if key.HasField("folder") else key.secret
        token = f"{terms}.{_signature(secret, terms, grant)}"
        if grant.folder:
            return f"{self._base}{ROUTE}{token}/{quote(grant.path)}"
        download = grant.download_as and f"&download={quote(grant.download_as, safe='')}"
        return f"{self._base}{ROUTE}{quote(grant.path)}?token={token}{download}"

    def admit(self, raw_path: str, token: str, download_as: str) -> tuple[str, Grant]:
        """Check a request's URL. Returns the path of the file that it asks for, and the grant."""
        path = unquote(raw_path.removeprefix(ROUTE))
        first, _, rest = path.partition("/")
        if not (parts := _FOLDER_TOKEN.fullmatch(first)):
            return path, self.verify(path, token, download_as)
        try:
            *folders, _ = check_path(rest).split("/")
            name = base64.urlsafe_b64decode(f"{parts[7]}==").decode()
        except (InvalidArgument, ValueError):
            raise PermissionDenied(_REFUSAL) from None
        return rest, self.verify("/".join([*folders[: int(parts[6])], name]), first)

    def verify(self, path: str, token: str, download_as: str = "") -> Grant:
        key, grant = self._genuine.get((path, token, download_as)) or self._check_signature(path, token, download_as)
        retired = key.HasField("expire_time") and time.time() >= key.expire_time.ToMilliseconds() / 1000
        if retired or (not grant.slot and time.time() >= grant.expires):
            raise PermissionDenied("the URL has expired")
        return grant

    def _check_signature(self, path: str, token: str, download_as: str) -> tuple[UrlKey, Grant]:
        if parts := _TOKEN.fullmatch(token):
            grant = Grant(path, int(parts[3]), int(parts[4]), parts[5], download_as)
        elif "/" in path and (parts := _FOLDER_TOKEN.fullmatch(token)):  # No link opens the root.
            grant = Grant(path, int(parts[3]), int(parts[4]), folder=True, generation=int(parts[5]))
        else:
            raise PermissionDenied(_REFUSAL)
        key = self._key_for(int(parts[2]), grant.scope)
        if not (key and _is_signed(key, parts[1], grant, parts.groups()[-1])):
            raise PermissionDenied(_REFUSAL)
        self._genuine[path, token, download_as] = key, grant
        return key, grant

    def _key_for(self, key_id: int, path: str) -> UrlKey | None:
        usable = (key for key in self._keys if key.id == key_id and covers(key, path))
        return min(usable, key=lambda key: len(key.folder), default=None)


def _secret_of(key: UrlKey, path: str) -> bytes:
    return narrowed(key, unicodedata.normalize("NFC", path)).secret


def _terms(key: UrlKey, grant: Grant) -> str:
    if not grant.folder:
        return f"{key.id}.{grant.expires}.{grant.slot}.{grant.version}"
    name = _base64(grant.path.rpartition("/")[2].encode())
    return f"~{key.id}.{grant.expires}.{grant.slot}.{grant.generation}.{grant.path.count('/')}.{name}"


def _is_signed(key: UrlKey, terms: str, grant: Grant, signature: str) -> bool:
    """A fleet with no tokens signs with the widest key itself."""
    if not key.folder and hmac.compare_digest(signature, _signature(key.secret, terms, grant)):
        return True
    return hmac.compare_digest(signature, _signature(_secret_of(key, grant.scope), terms, grant))


def _signature(secret: bytes, terms: str, grant: Grant) -> str:
    download = grant.download_as and f" {quote(grant.download_as, errors='surrogatepass')}"
    return _base64(hmac.digest(secret, f"{terms}{download}\n{grant.path}".encode(errors="surrogatepass"), "sha256"))


def _base64(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).decode().rstrip("=")
