"""The rights of one token. No I/O.

* Each level includes those below it, and the highest matching rule counts. No rule removes a right.
* A namespace rule is a name, or a prefix and a star. A path rule names a file or a folder.
"""

import unicodedata
from collections.abc import Mapping
from contextvars import ContextVar
from dataclasses import dataclass, field
from enum import IntEnum

from warmside.errors import PermissionDenied
from warmside.v1 import link_pb2 as link
from warmside.wire.limits import DEFAULT_NAMESPACE

_ABOUT_A_NAMESPACE = (link.CHANGE_KIND_TAG, link.CHANGE_KIND_CLEARED, link.CHANGE_KIND_MOVED)
_ABOUT_A_FILE = (link.CHANGE_KIND_FILE_CHANGED, link.CHANGE_KIND_FILE_USED)


class Level(IntEnum):
    READ = 1
    WRITE = 2
    ADMIN = 3


def _lies_in(path: str, folder: str) -> bool:
    return not folder or path == folder or path.startswith(f"{folder}/")


@dataclass(frozen=True)
class Rights:
    name: str
    namespaces: Mapping[str, Level] = field(default_factory=dict)
    paths: Mapping[str, Level] = field(default_factory=dict)
    """Keyed by NFC paths without a trailing slash. The empty path is the whole origin."""
    sidecar: bool = False
    monitor: bool = False
    peer: bool = False

    @classmethod
    def to_everything(cls, name: str, *, peer: bool = False) -> "Rights":
        return cls(name, {"*": Level.ADMIN}, {"": Level.ADMIN}, sidecar=True, monitor=True, peer=peer)

    def has_namespace(self, namespace: str, level: Level = Level.READ) -> bool:
        namespace = namespace or DEFAULT_NAMESPACE
        return self.namespaces.get("*", 0) >= level or any(
            granted >= level and (namespace.startswith(rule[:-1]) if rule.endswith("*") else namespace == rule)
            for rule, granted in self.namespaces.items()
        )

    def has_path(self, path: str, level: Level = Level.READ) -> bool:
        path = unicodedata.normalize("NFC", path)
        return any(granted >= level and _lies_in(path, rule) for rule, granted in self.paths.items())

    def may_list(self, folder: str) -> bool:
        """Whether the folder may be read, or contains a path that may."""
        folder = unicodedata.normalize("NFC", folder)
        return self.has_path(folder) or any(_lies_in(rule, folder) for rule in self.paths)

    def may_hold(self, identity: str) -> bool:
        """Whether any spelling of this file may be read, so that a host could have a copy."""
        if identity.startswith("/"):
            return any(_lies_in(identity[1:], rule.lower()) for rule in self.paths)
        return self.has_path(identity)

    def may_receive(self, change: link.Change) -> bool:
        if change.kind in _ABOUT_A_NAMESPACE:
            return self.has_namespace(change.namespace)
        return change.kind not in _ABOUT_A_FILE or not change.name or self.may_hold(change.name)

    def need(self, allowed: object, what: str) -> None:
        if not allowed:
            raise PermissionDenied(f"the token {self.name!r} lacks the right {what}")

    def need_namespace(self, namespace: str, level: Level) -> None:
        if not self.has_namespace(namespace, level):
            self.need(False, f"{level.name.lower()} on the namespace {namespace or DEFAULT_NAMESPACE!r:.80}")

    def need_path(self, path: str, level: Level) -> None:
        if not self.has_path(path, level):
            self.need(False, f"{level.name.lower()} on " + (f"the path {path!r:.200}" if path else "the whole origin"))


UNCHECKED = Rights.to_everything("anybody", peer=True)
caller: ContextVar[Rights] = ContextVar("caller", default=UNCHECKED)
"""The rights of the current call, for handlers that filter their results."""
