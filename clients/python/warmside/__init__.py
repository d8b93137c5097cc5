"""The Warmside client. Start with `Client` or `AsyncClient`.

All but the errors is imported when it is first named, so a program pays only for the parts that it uses.
"""

from importlib import import_module

from warmside.errors import (
    Blocked,
    Conflict,
    CoolingDown,
    Damaged,
    Error,
    InvalidArgument,
    LimitReached,
    LockLost,
    NotFound,
    NotStoredWarning,
    OutcomeUnknown,
    Overloaded,
    PermissionDenied,
    RequestMismatch,
    Unavailable,
)

_NAMES_BY_MODULE = {
    "_async.client": ("AsyncClient",),
    "_async.locks": ("AsyncLease",),
    "_compute.codecs": ("Codec",),
    "_compute.memoize": ("Memoized",),
    "_sync.client": ("Client",),
    "_sync.locks": ("Lease",),
    "ledger_results": ("Counter", "Lock", "Once", "Record", "Reservation"),
    "media_results": (
        "FileInfo",
        "FileStats",
        "FolderEntry",
        "FolderPage",
        "Holding",
        "MediaEvent",
        "ObjectInfo",
        "Slot",
    ),
    "results": ("Counts", "Entry", "Event", "HitCount", "Item", "KeyPage", "Namespace", "Result", "Stats"),
    "wire.credentials": ("Tls",),
}
_MODULES = ("envelopes", "keys", "ledger_results", "media_results", "results")

TYPE_CHECKING = False  # Checkers know the name, and `typing` takes longer to import than all of this.
if TYPE_CHECKING:
    from warmside import envelopes, keys
    from warmside._async.client import AsyncClient
    from warmside._async.locks import AsyncLease
    from warmside._compute.codecs import Codec
    from warmside._compute.memoize import Memoized
    from warmside._sync.client import Client
    from warmside._sync.locks import Lease
    from warmside.ledger_results import Counter, Lock, Once, Record, Reservation
    from warmside.media_results import (
        FileInfo,
        FileStats,
        FolderEntry,
        FolderPage,
        Holding,
        MediaEvent,
        ObjectInfo,
        Slot,
    )
    from warmside.results import Counts, Entry, Event, HitCount, Item, KeyPage, Namespace, Result, Stats
    from warmside.wire.credentials import Tls
else:  # Hidden from checkers, which would let any misspelt name pass.

    def __getattr__(name: str) -> object:
        home = name if name in _MODULES else next((m for m, names in _NAMES_BY_MODULE.items() if name in names), None)
        if home is None:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = import_module(f"{__name__}.{home}")
        found = globals()[name] = module if name == home else getattr(module, name)
        return found

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})


__all__ = [
    "AsyncClient",
    "AsyncLease",
    "Blocked",
    "Client",
    "Codec",
    "Conflict",
    "CoolingDown",
    "Counter",
    "Counts",
    "Damaged",
    "Entry",
    "Error",
    "Event",
    "FileInfo",
    "FileStats",
    "FolderEntry",
    "FolderPage",
    "HitCount",
    "Holding",
    "InvalidArgument",
    "Item",
    "KeyPage",
    "Lease",
    "LimitReached",
    "Lock",
    "LockLost",
    "MediaEvent",
    "Memoized",
    "Namespace",
    "NotFound",
    "NotStoredWarning",
    "ObjectInfo",
    "Once",
    "OutcomeUnknown",
    "Overloaded",
    "PermissionDenied",
    "Record",
    "RequestMismatch",
    "Reservation",
    "Result",
    "Slot",
    "Stats",
    "Tls",
    "Unavailable",
    "envelopes",
    "keys",
]
