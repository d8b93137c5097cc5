"""The right that each method needs. A method that is not listed here is refused.

A rule checks each request. The handlers of listings, events, orders and the Link filter their results as well.
"""

from collections.abc import Callable
from typing import Any

from warmside.v1.files_pb2 import ACTION_UNSPECIFIED
from warmside.wire.limits import check_folder
from warmside_server.access.rights import Level, Rights

Rule = Callable[[Rights, Any], object]

OPEN = ("/grpc.health.v1.Health/Check",)
"""For probes, which carry no token."""
_FOR_SIDECARS = ("/warmside.v1.LinkService/", "/warmside.v1.MediaLinkService/")
_FOR_PEERS = ("/warmside.v1.PeerService/",)


def _any_token(rights: Rights, request: Any) -> None:
    pass


def _namespace(level: Level, field: str = "namespace") -> Rule:
    return lambda rights, request: rights.need_namespace(getattr(request, field), level)


def _path(level: Level) -> Rule:
    return lambda rights, request: rights.need_path(request.path, level)


def _some_files(rights: Rights, request: Any) -> None:
    rights.need(rights.paths, "to read any file")


def _get_many(rights: Rights, request: Any) -> None:
    if request.keys:  # Clients send an empty one to check the connection.
        rights.need_namespace(request.namespace, Level.READ)


def _pipeline(rights: Rights, request: Any) -> None:
    rights.need(rights.namespaces, "to read any namespace")
    for call in request.calls:
        if kind := call.WhichOneof("kind"):
            rights.need_namespace(getattr(call, kind).namespace, Level.READ if kind == "get" else Level.WRITE)


def _check_listing(rights: Rights, folder: str) -> None:
    if not rights.may_list(folder := check_folder(folder)):
        rights.need_path(folder, Level.READ)


def _order(rights: Rights, request: Any) -> None:
    if request.action == ACTION_UNSPECIFIED:
        _check_listing(rights, request.path)
    else:
        rights.need_path(check_folder(request.path), Level.ADMIN)


def _put_object(rights: Rights, request: Any) -> None:
    _some_files(rights, request)
    if request.HasField("header"):
        rights.need_path(request.header.path, Level.WRITE)


def _copy(rights: Rights, request: Any) -> None:
    rights.need_path(request.file.path, Level.READ)


def _count_views(rights: Rights, request: Any) -> None:
    _some_files(rights, request)
    for count in request.counts:
        rights.need_path(count.path, Level.READ)


def _link(rights: Rights, request: Any) -> None:
    rights.need_path(request.path.rpartition("/")[0] if request.folder else request.path, Level.READ)


def _take_slot(rights: Rights, request: Any) -> None:
    (_path(Level.READ) if request.path else _some_files)(rights, request)


_READ, _WRITE, _ADMIN = map(_namespace, Level)
_BY_SERVICE: dict[str, dict[str, Rule]] = {
    "Value": {
        **dict.fromkeys(("Get", "ListKeys", "ListHits", "Watch", "GetStats"), _READ),
        **dict.fromkeys(
            ("Set", "SetMany", "Delete", "DeleteMany", "Touch", "TouchMany", "Invalidate", "Clear"), _WRITE
        ),
        "InvalidatePrefix": _WRITE,
        "GetMany": _get_many,
    },
    "Pipeline": {"Pipeline": _pipeline},
    "Compute": {"Claim": _READ, "Release": _WRITE},
    "Namespace": {
        "GetNamespace": _namespace(Level.READ, "name"),
        "UpdateNamespace": _namespace(Level.ADMIN, "name"),
        "ListNamespaces": _any_token,
    },
    "Lock": {"GetLock": _READ, **dict.fromkeys(("AcquireLock", "RenewLock", "ReleaseLock"), _WRITE)},
    "Idempotency": {
        **dict.fromkeys(("GetRecord", "ListLapsed"), _READ),
        **dict.fromkeys(("Reserve", "RenewReservation", "Finalize", "ReleaseReservation"), _WRITE),
        "Resolve": _ADMIN,
    },
    "Counter": {"GetCounter": _READ, **dict.fromkeys(("Increment", "Refund", "ResetCounter"), _WRITE)},
    "File": {
        **dict.fromkeys(("Stat", "Read"), _path(Level.READ)),
        **dict.fromkeys(("SignUrl", "Stream"), _link),
        "ListFiles": lambda rights, request: _check_listing(rights, request.folder),
        "GetLocalRange": lambda rights, request: rights.need_path(request.pinned.path, Level.READ),
        "Order": _order,
        "GetFileStats": _some_files,
    },
    "Object": {
        "GetObject": _path(Level.READ),
        "PutObject": _put_object,
        "DeleteObject": _path(Level.WRITE),
        "RotateUrlKey": lambda rights, request: rights.need_path("", Level.ADMIN),
    },
    "Slot": dict.fromkeys(("AcquireSlot", "RenewSlot", "ReleaseSlot", "AwaitSlot"), _some_files),
    "Event": {"Subscribe": _some_files, "Publish": _path(Level.WRITE)},
    "Link": {
        **dict.fromkeys(("Link", "Identify"), _any_token),
        **dict.fromkeys(("Fetch", "RecordHits"), _READ),
        **dict.fromkeys(("Commit", "Contend", "RenewClaims"), _WRITE),
    },
    "MediaLink": {
        **dict.fromkeys(("CatchUp", "RecordEvents"), _any_token),
        **dict.fromkeys(("ConfirmCopy", "CheckBlock"), _copy),
        "CountViews": _count_views,
        "TakeSlot": _take_slot,
        "KeepSlots": _some_files,
    },
    "Status": {"GetStatus": lambda rights, request: rights.need(rights.monitor, "to monitor")},
    "Peer": dict.fromkeys(("Announce", "GrantGrace", "Farewell"), _any_token),
}
RULES: dict[str, Rule] = {
    "/grpc.health.v1.Health/List": _any_token,
    "/grpc.health.v1.Health/Watch": _any_token,
    "/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo": _any_token,
} | {
    f"/warmside.v1.{service}Service/{method}": rule
    for service, rules in _BY_SERVICE.items()
    for method, rule in rules.items()
}


def rule_for(rights: Rights, path: str) -> Rule:
    """Raises PermissionDenied if no request to this method could pass."""
    rights.need(path in RULES, "to call a method that has no rule")
    rights.need(rights.sidecar or not path.startswith(_FOR_SIDECARS), "to act as a sidecar")
    rights.need(rights.peer or not path.startswith(_FOR_PEERS), "to act as a server")
    return RULES[path]
