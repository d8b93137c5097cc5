"""The Warmside client. Start with `Client` or `AsyncClient`."""

from warmside import envelopes, keys
from warmside._async.client import AsyncClient
from warmside._codecs import Codec
from warmside._memoize import Memoized
from warmside._sync.client import Client
from warmside.errors import (
    Conflict,
    CoolingDown,
    Error,
    InvalidArgument,
    LimitReached,
    NotFound,
    NotStoredWarning,
    OutcomeUnknown,
    PermissionDenied,
    Unavailable,
)
from warmside.media_results import FileInfo, FileStats, FolderEntry, FolderPage, Holding, MediaEvent, Slot
from warmside.results import Counts, Entry, Event, HitCount, Item, KeyPage, Namespace, Result, Stats

__all__ = [
    "AsyncClient",
    "Client",
    "Codec",
    "Conflict",
    "CoolingDown",
    "Counts",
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
    "LimitReached",
    "MediaEvent",
    "Memoized",
    "Namespace",
    "NotFound",
    "NotStoredWarning",
    "OutcomeUnknown",
    "PermissionDenied",
    "Result",
    "Slot",
    "Stats",
    "Unavailable",
    "envelopes",
    "keys",
]
