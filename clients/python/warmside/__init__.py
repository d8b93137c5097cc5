"""The Warmside client. Start with `Client` or `AsyncClient`."""

from warmside import keys
from warmside._async.client import AsyncClient
from warmside._sync.client import Client
from warmside.errors import (
    Conflict,
    Error,
    InvalidArgument,
    LimitReached,
    NotFound,
    OutcomeUnknown,
    PermissionDenied,
    Unavailable,
)
from warmside.results import Counts, Entry, Event, FileInfo, HitCount, KeyPage, Namespace, Stats

__all__ = [
    "AsyncClient",
    "Client",
    "Conflict",
    "Counts",
    "Entry",
    "Error",
    "Event",
    "FileInfo",
    "HitCount",
    "InvalidArgument",
    "KeyPage",
    "LimitReached",
    "Namespace",
    "NotFound",
    "OutcomeUnknown",
    "PermissionDenied",
    "Stats",
    "Unavailable",
    "keys",
]
