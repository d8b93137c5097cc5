"""The Warmside client. Start with `Client` or `AsyncClient`.

Everything except the errors is imported on first use, so a program pays only for the parts that it uses.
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
    PathUnavailable,
    PermissionDenied,
    Released,
    RequestMismatch,
    Unavailable,
)

_NAMES_BY_MODULE = {
    "_async.client": ("AsyncClient",),
    "_async.counters": ("AsyncCounters",),
    "_async.events": ("AsyncEvents", "AsyncSubscription"),
    "_async.file": ("AsyncFile",),
    "_async.files": ("AsyncFiles",),
    "_async.idempotency": ("AsyncIdempotency",),
    "_async.locks": ("AsyncLease", "AsyncLocks"),
    "_async.namespaces": ("AsyncNamespaces",),
    "_async.stream_handle": ("AsyncStream",),
    "_async.watch": ("AsyncWatch",),
    "_asyncio_io": ("Opening",),
    "_compute.results.converter": ("Codec",),
    "_compute.memoize": ("Memoized",),
    "_compute.plan": ("ComputeOptions",),
    "_sync.client": ("Client",),
    "_sync.counters": ("Counters",),
    "_sync.events": ("Events", "Subscription"),
    "_sync.file": ("File",),
    "_sync.files": ("Files",),
    "_sync.idempotency": ("Idempotency", "OnceOptions"),
    "_sync.locks": ("Lease", "Locks"),
    "_sync.namespaces": ("Namespaces",),
    "_sync.stream_handle": ("Stream",),
    "_sync.watch": ("Watch",),
    "ledger_results": ("Counter", "Lock", "Once", "Record", "Reservation"),
    "media_results": (
        "FileInfo",
        "FileStats",
        "FolderEntry",
        "FolderPage",
        "Holding",
        "MediaEvent",
        "ObjectInfo",
        "SkippedEntry",
        "Slot",
    ),
    "results": ("Counts", "Entry", "Event", "HitCount", "Item", "KeyPage", "Namespace", "Result", "Stats"),
    "wire.credentials": ("Tls",),
}
_MODULES = ("envelopes", "keys", "ledger_results", "media_results", "results")

TYPE_CHECKING = False  # Type checkers know this name, and importing `typing` would take longer than this module.
if TYPE_CHECKING:
    from warmside import envelopes, keys
    from warmside._async.client import AsyncClient
    from warmside._async.counters import AsyncCounters
    from warmside._async.events import AsyncEvents, AsyncSubscription
    from warmside._async.file import AsyncFile
    from warmside._async.files import AsyncFiles
    from warmside._async.idempotency import AsyncIdempotency
    from warmside._async.locks import AsyncLease, AsyncLocks
    from warmside._async.namespaces import AsyncNamespaces
    from warmside._async.stream_handle import AsyncStream
    from warmside._async.watch import AsyncWatch
    from warmside._asyncio_io import Opening
    from warmside._compute.memoize import Memoized
    from warmside._compute.plan import ComputeOptions
    from warmside._compute.results.converter import Codec
    from warmside._sync.client import Client
    from warmside._sync.counters import Counters
    from warmside._sync.events import Events, Subscription
    from warmside._sync.file import File
    from warmside._sync.files import Files
    from warmside._sync.idempotency import Idempotency, OnceOptions
    from warmside._sync.locks import Lease, Locks
    from warmside._sync.namespaces import Namespaces
    from warmside._sync.stream_handle import Stream
    from warmside._sync.watch import Watch
    from warmside.ledger_results import Counter, Lock, Once, Record, Reservation
    from warmside.media_results import (
        FileInfo,
        FileStats,
        FolderEntry,
        FolderPage,
        Holding,
        MediaEvent,
        ObjectInfo,
        SkippedEntry,
        Slot,
    )
    from warmside.results import Counts, Entry, Event, HitCount, Item, KeyPage, Namespace, Result, Stats
    from warmside.wire.credentials import Tls
else:  # Hidden from type checkers, which would accept any misspelt name.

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
    "AsyncCounters",
    "AsyncEvents",
    "AsyncFile",
    "AsyncFiles",
    "AsyncIdempotency",
    "AsyncLease",
    "AsyncLocks",
    "AsyncNamespaces",
    "AsyncStream",
    "AsyncSubscription",
    "AsyncWatch",
    "Blocked",
    "Client",
    "Codec",
    "ComputeOptions",
    "Conflict",
    "CoolingDown",
    "Counter",
    "Counters",
    "Counts",
    "Damaged",
    "Entry",
    "Error",
    "Event",
    "Events",
    "File",
    "FileInfo",
    "FileStats",
    "Files",
    "FolderEntry",
    "FolderPage",
    "HitCount",
    "Holding",
    "Idempotency",
    "InvalidArgument",
    "Item",
    "KeyPage",
    "Lease",
    "LimitReached",
    "Lock",
    "LockLost",
    "Locks",
    "MediaEvent",
    "Memoized",
    "Namespace",
    "Namespaces",
    "NotFound",
    "NotStoredWarning",
    "ObjectInfo",
    "Once",
    "OnceOptions",
    "Opening",
    "OutcomeUnknown",
    "Overloaded",
    "PathUnavailable",
    "PermissionDenied",
    "Record",
    "Released",
    "RequestMismatch",
    "Reservation",
    "Result",
    "SkippedEntry",
    "Slot",
    "Stats",
    "Stream",
    "Subscription",
    "Tls",
    "Unavailable",
    "Watch",
    "envelopes",
    "keys",
]
