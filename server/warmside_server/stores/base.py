"""The interface and the types that the Redis and Postgres stores share."""

import hashlib
import re
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from warmside.errors import Overloaded, Unavailable
from warmside.v1.entry_pb2 import Tier
from warmside.v1.link_pb2 import ClaimStatus, ContendRequest

TIMEOUT_SECONDS = 2.0
TRUSTED_IDLE_SECONDS = 5.0
"""A connection that has been idle for longer is tested or replaced, because a firewall may have forgotten it."""
MAX_CONCURRENT_CALLS = 4096
_MAX_PRECISE_ROUND_TRIP_SECONDS = 0.1
_URL = re.compile(r"(?:[^:]*://)?([^/?#]*)([^?]*)(.*)", re.DOTALL)
_HOSTS = re.compile(r"(?:(?:\[[\w:.%]+\]|[\w.%-]*+)(?::[0-9]+)?(?:,|$))*")


class StoreOverloaded(Overloaded, Unavailable):
    """Callers see Overloaded. It is also Unavailable, so that the server's own loops treat it as an outage."""


class Misconfigured(Unavailable):
    """Waiting cannot mend it, so it stops a start. A server that already runs treats it as an outage."""


class Expiry(NamedTuple):
    """Milliseconds on the store's clock, counted from the write if `relative`, and otherwise from 1970."""

    milliseconds: int
    relative: bool


class Put(NamedTuple):
    key: str
    version: int
    record: bytes
    tags: Sequence[str]
    expiry: Expiry | None
    """None keeps that of the entry with the required version."""
    required_version: int | None = None
    """The version that the key must have, where 0 stands for absent."""
    required_claim: int | None = None
    stale_for: int | None = 0
    """Likewise, None keeps the entry's own."""


class Wanted(NamedTuple):
    key: str
    known: int = 0
    """The version whose record the reader already has."""
    stale: bool = False
    """Whether an entry that has expired, but is kept as stale, will do."""


class Stored(NamedTuple):
    """The state of a key. Times are milliseconds on the store's clock."""

    version: int
    created: int = 0
    expires: int = 0
    lifetime: int = 0
    record: bytes | None = None
    size: int = 0
    """Of the record, also if a read had no room for it."""


class Store(Protocol):
    """Every write has a `cutoff`: a time on this process's clock, after which the store refuses it.

    So a stalled write cannot be applied after the fleet has stopped waiting for it. A write that raises anything except
    OutcomeUnknown was not applied.
    """

    tier: Tier.ValueType

    async def read(self, namespace: str, wanted: Sequence[Wanted], budget: int) -> list[Stored | None]:
        """A record is left out if its version is the known one, or if it would exceed `budget` bytes."""

    async def put(
        self, namespace: str, puts: Sequence[Put], cutoff: float, *, separable: bool = False
    ) -> Sequence[Stored | None]:
        """A put was applied if the key now has its version.

        A store that is short of time may leave out some `separable` puts, and returns None for them.
        """

    async def delete(
        self, namespace: str, keys: Sequence[str], cutoff: float, *, separable: bool = False
    ) -> Sequence[int | None]:
        """Returns the deleted version of each key, or 0. None is as in `put`."""

    async def touch(self, namespace: str, keys: Sequence[str], expiry: Expiry, cutoff: float) -> list[int]:
        """Returns the touched version of each key, or 0."""

    async def invalidate(self, namespace: str, tags: Sequence[str], cutoff: float) -> None: ...

    async def clear(self, namespace: str, cutoff: float) -> None: ...

    async def claim(self, request: ContendRequest, milliseconds: int) -> list[ClaimStatus]:
        """A claim needs no cutoff, because a late one simply expires."""

    async def read_or_claim(
        self, request: ContendRequest, milliseconds: int, known: int, budget: int
    ) -> tuple[Stored | None, ClaimStatus | None]:
        """Read one key, or try to claim it if it is missing, in one round trip."""

    async def extend_claims(
        self,
        namespace: str,
        keys: Sequence[str],
        token: int,
        milliseconds: int,
        reason: str | None = None,
        failures: int = 0,
    ) -> list[str]:
        """Make the token's claims end `milliseconds` from now, as cooldowns if there is a reason.

        Adds `failures` to the count of each, and returns their keys.
        """

    async def discard(self, namespace: str, key: str, version: int) -> None:
        """Drop a damaged record, unless it has been replaced."""

    async def count(self, namespace: str) -> int: ...

    async def list_keys(
        self, namespace: str, prefix: str, after: str, limit: int, *, fresh_only: bool = True
    ) -> tuple[list[str], str]:
        """Returns a page of keys, and the key to continue after, which is empty on the last page.

        Without `fresh_only`, it also lists the keys that have only a stale value or a claim.
        """


class StoreClock:
    """Translates this process's time to a store's, erring early. No two wall clocks are compared."""

    def __init__(self) -> None:
        self._offset: float | None = None

    def observe(self, store_time: float, sent: float, received: float) -> None:
        offset = store_time - received
        if self._offset is None or offset > self._offset or received - sent < _MAX_PRECISE_ROUND_TRIP_SECONDS:
            self._offset = offset

    def milliseconds_at(self, time: float) -> int:
        if self._offset is None:
            raise Unavailable("the store has not answered yet")
        return int((time + self._offset) * 1000)


def claim_status(
    state: Any, version: int | bytes, stale_ms: int, left_ms: int, reason: bytes, failures: int, tags: bytes
) -> ClaimStatus:
    """Build a claim state from a row, which has the same form in both stores. The byte 255 joins the tags."""
    return ClaimStatus(
        state=state,
        version=int(version),
        stale_seconds=stale_ms / 1000,
        seconds=left_ms / 1000,
        reason=reason.decode(errors="replace"),
        failures=failures,
        tags=[tag.decode(errors="replace") for tag in tags.split(b"\xff") if tag],
    )


def row_id(*parts: str) -> bytes:
    return hashlib.sha256(b"\xff".join(part.encode() for part in parts)).digest()


def location(url: str) -> str:
    """The host part of a URL, without its secrets."""
    authority, path, query = _URL.fullmatch(url).groups("")  # type: ignore[union-attr]
    hosts = authority.rpartition("@")[2]
    # A password with a / or a ? in it would be mistaken for the host.
    is_split = "@" in path or "@" in (query.partition("=")[0] if path else query)
    if "://" not in url or is_split or not _HOSTS.fullmatch(hosts):
        raise ValueError("not a URL")
    return hosts or path
