"""The tokens that a server knows, read again whenever their files change."""

import hashlib
import hmac
import re
import unicodedata
from collections.abc import Callable
from pathlib import Path
from typing import Any

import tomllib

from warmside.errors import InvalidArgument
from warmside.wire.credentials import check_secret_file, check_token, read_text, read_token
from warmside.wire.limits import check_digest, check_folder, check_namespace
from warmside_common.process.reloading import Reloading
from warmside_server.access.rights import Level, Rights
from warmside_server.settings import AccessSettings

_FLAGS = ("admin", "sidecar", "monitor")
_KEYS = ("secret", "sha256", "namespaces", "paths", *_FLAGS)

Table = dict[bytes, Rights]
"""By the SHA-256 of the token."""


def _digest(token: str) -> bytes:
    return hashlib.sha256(token.encode(errors="surrogatepass")).digest()


class Tokens:
    def __init__(self, settings: AccessSettings) -> None:
        self._settings = settings
        self._files = Reloading([settings.tokens_file, settings.token_file], self._load)
        self._peers: Table = {}
        self._table = self._files.current()

    def admit_peers(self, token: str) -> None:
        self._peers = {_digest(token): Rights.to_everything("a server", peer=True)}
        self.refresh()

    def refresh(self) -> list[Rights]:
        """Return the rights that are no longer in force."""
        before, self._table = self._table, self._files.current() | self._peers
        return [rights for digest, rights in before.items() if self._table.get(digest) != rights]

    def rights_of(self, token: str) -> Rights | None:
        """Compares every known token in full, so that the timing reveals nothing about them."""
        given = _digest(token)
        matches = [rights for digest, rights in self._table.items() if hmac.compare_digest(digest, given)]
        return matches[0] if matches and token else None

    def _load(self) -> Table:
        settings = self._settings
        table = _read(settings.tokens_file) if settings.tokens_file else {}
        if token := read_token(settings.token_file) if settings.token_file else settings.token:
            table[_digest(check_token(token))] = Rights.to_everything("--token")
        if settings.private_token:
            table[_digest(settings.private_token)] = Rights.to_everything("the private token")
        return table


def _read(file: Path) -> Table:
    check_secret_file(file, "--tokens-file")
    content, table = read_text(file), Table()
    try:
        document = tomllib.loads("\n".join(content.splitlines()))
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"\(at .*\)$", str(error))  # The rest of the message can quote a secret.
        raise InvalidArgument(f"{file} is not valid TOML {place[0] if place else ''}".strip()) from None
    for name, entry in document.items():
        try:
            digest, rights = _parse(name, entry)
            if table.setdefault(digest, rights) is not rights:
                raise InvalidArgument(f"it has the same secret as {table[digest].name!r}")
        except InvalidArgument as error:
            raise InvalidArgument(f"{file}: the token {name!r}: {error}") from None
    return table


def _parse(name: str, entry: Any) -> tuple[bytes, Rights]:
    if not isinstance(entry, dict) or ("secret" in entry) == ("sha256" in entry):
        raise InvalidArgument("it is a table with either a secret or its sha256")
    if unknown := entry.keys() - set(_KEYS):
        raise InvalidArgument(f"{min(unknown)!r} is none of {', '.join(_KEYS)}")
    if not all(isinstance(entry.get(flag, False), bool) for flag in _FLAGS):
        raise InvalidArgument(f"{', '.join(_FLAGS)} are true or false")
    digest = _digest(check_token(entry["secret"])) if "secret" in entry else _given_digest(entry["sha256"])
    namespaces, paths = _rules(entry.get("namespaces", {}), _namespace), _rules(entry.get("paths", {}), _path)
    if entry.get("admin"):
        return digest, Rights.to_everything(name)
    return digest, Rights(name, namespaces, paths, entry.get("sidecar", False), entry.get("monitor", False))


def _given_digest(text: Any) -> bytes:
    try:
        return bytes.fromhex(check_digest(text or "none", "SHA-256"))
    except InvalidArgument:  # Its message would quote what may be the secret itself.
        raise InvalidArgument("sha256 is 64 hex digits") from None


def _rules(given: Any, normalize: Callable[[str], str]) -> dict[str, Level]:
    if not isinstance(given, dict) or not all(level in ("read", "write", "admin") for level in given.values()):
        raise InvalidArgument('namespaces and paths are tables like {"name" = "read"}, with read, write or admin')
    return {normalize(rule): Level[level.upper()] for rule, level in given.items()}


def _namespace(rule: str) -> str:
    check_namespace(rule.removesuffix("*"))
    return rule or check_namespace(rule)


def _path(rule: str) -> str:
    folder = "" if rule == "*" else check_folder(rule.removesuffix("/*"))
    if "*" in folder:
        raise InvalidArgument(f"a path's rule names a folder or a file, and not a pattern like {rule!r}")
    return unicodedata.normalize("NFC", folder)
