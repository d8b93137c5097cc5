"""The Warmside client. Start with `Client` or `AsyncClient`."""

from warmside import envelopes, keys
from warmside._async.client import AsyncClient
from warmside._async.locks import AsyncLease
from warmside._codecs import Codec
from warmside._memoize import Memoized
from warmside._sync.client import Client
from warmside._sync.locks import Lease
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
from warmside.ledger_results import Counter, Lock, Once, Record, Reservation
from warmside.media_results import FileInfo, FileStats, FolderEntry, FolderPage, Holding, MediaEvent, ObjectInfo, Slot
from warmside.results import Counts, Entry, Event, HitCount, Item, KeyPage, Namespace, Result, Stats
from warmside.wire.credentials import Tls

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
