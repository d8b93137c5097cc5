"""What the Redis and the Postgres store have in common."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from warmside.errors import Overloaded, Unavailable
from warmside.v1.entry_pb2 import Tier
from warmside.v1.link_pb2 import ContendRequest, Standing

TIMEOUT_SECONDS = 2.0
MOST_CALLS_AT_ONCE = 4096
_SHARP_READING_SECONDS = 0.1
_URL = re.compile(r"(?:[^:]*://)?([^/?#]*)([^?]*)(.*)", re.DOTALL)
_HOSTS = re.compile(r"(?:(?:\[[\w:.%]+\]|[\w.%-]*+)(?::[0-9]+)?(?:,|$))*")


class StoreOverloaded(Overloaded, Unavailable):
    """To a caller it is overload. Within the server, whatever rides out an outage must ride this out too."""


class Expiry(NamedTuple):
    """Milliseconds on the store's clock: from the moment of the write, or else since 1970."""

    milliseconds: int
    relative: bool


class Put(NamedTuple):
    key: str
    version: int
    record: bytes
    tags: Sequence[str]
    expiry: Expiry
    required_version: int | None = None
    """The version that the key must have, where 0 stands for absent."""
    required_claim: int | None = None
    stale_for: int = 0


class Stored(NamedTuple):
    """The state of a key. Times are milliseconds on the store's clock."""

    version: int
    created: int = 0
    expires: int = 0
    lifetime: int = 0
    record: bytes | None = None


class Store(Protocol):
    """Every write has a `cutoff`: a time on this process's clock, after which the store refuses it.

    So a write that stalls on its way cannot land once the fleet has stopped expecting it. A write that
    raises anything but OutcomeUnknown was not applied.
    """

    tier: Tier.ValueType

    async def read(
        self, namespace: str, keys: Sequence[str], known: Sequence[int], budget: int, stale: bool
    ) -> list[Stored | None]:
        """A record is left out if its version is the known one, or if it would exceed `budget` bytes."""

    async def put(self, namespace: str, puts: Sequence[Put], cutoff: float) -> list[Stored]:
        """A put was applied if the key now has its version."""

    async def delete(self, namespace: str, keys: Sequence[str], cutoff: float) -> list[int]:
        """The versions that went, or 0."""

    async def touch(self, namespace: str, keys: Sequence[str], expiry: Expiry, cutoff: float) -> list[int]:
        """The versions that were touched, or 0."""

    async def invalidate(self, namespace: str, tags: Sequence[str], cutoff: float) -> None: ...

    async def clear(self, namespace: str, cutoff: float) -> None: ...

    async def claim(self, request: ContendRequest, milliseconds: int) -> list[Standing]:
        """Claims need no cutoff: one that lands late only lapses."""

    async def extend_claims(
        self, namespace: str, keys: Sequence[str], token: int, milliseconds: int, failure: str | None = None
    ) -> list[str]:
        """Let the token's claims end so long from now, as cooldowns if there is a failure. Say which it held."""

    async def discard(self, namespace: str, key: str, version: int) -> None:
        """Drop a damaged record, unless it has been replaced."""

    async def count(self, namespace: str) -> int: ...

    async def list_keys(self, namespace: str, prefix: str, after: str, limit: int) -> tuple[list[str], str]:
        """Some keys, and the key to go on after, which is empty at the end."""


class StoreClock:
    """Translates this process's time to a store's, erring early. No two wall clocks are compared."""

    def __init__(self) -> None:
        self._offset: float | None = None

    def observe(self, store_time: float, sent: float, received: float) -> None:
        offset = store_time - received
        if self._offset is None or offset > self._offset or received - sent < _SHARP_READING_SECONDS:
            self._offset = offset

    def milliseconds_at(self, time: float) -> int:
        if self._offset is None:
            raise Unavailable("the store has not answered yet")
        return int((time + self._offset) * 1000)


def standing(state: Any, version: int | bytes, stale_ms: int, left_ms: int, reason: bytes) -> Standing:
    """From a row in the form that both stores give."""
    return Standing(
        state=state,
        version=int(version),
        stale_seconds=stale_ms / 1000,
        seconds=left_ms / 1000,
        reason=reason.decode(errors="replace"),
    )


def location(url: str) -> str:
    """Enough of a URL to find the machine, and none of its secrets."""
    authority, path, query = _URL.fullmatch(url).groups("")  # type: ignore[union-attr]
    hosts = authority.rpartition("@")[2]
    # A password with a / or a ? in it would pass for the host.
    if "://" not in url or "@" in path or "@" in query.partition("=")[0] or not _HOSTS.fullmatch(hosts):
        raise ValueError("not a URL")
    return hosts or path
