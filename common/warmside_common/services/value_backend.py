"""The interface between the handlers for values and the server or sidecar behind them."""

from collections.abc import AsyncGenerator, Callable, Sequence
from typing import NamedTuple, Protocol

from warmside.v1 import link_pb2 as link
from warmside.v1 import values_pb2 as pb
from warmside.v1.entry_pb2 import Entry
from warmside.wire import limits
from warmside_common.rpc.deferred import Deferred

MAX_HIT_BYTES = 8 * limits.MIB
"""With this many bytes from memory, the other keys are deferred. Below it, a reply also has room for a full batch."""


class Reading(NamedTuple):
    entries: list[Entry]
    deferred: list[str]
    """The keys that did not fit in the reply. Keys in neither list are misses."""
    claim_status: link.ClaimStatus | None = None
    """The outcome of the claim, if one was made."""

    @classmethod
    def of_fetch(cls, request: link.FetchRequest, response: link.FetchResponse) -> "Reading":
        entries = [fetched.entry for fetched in response.results if fetched.HasField("entry")]
        return cls(entries, [key for key, got in zip(request.keys, response.results, strict=True) if got.deferred])


Hit = tuple[bytes, tuple[float, ...] | None]
"""A GetResponse, and the seconds and the cost of its computation if it records them."""


class Hits(NamedTuple):
    """The result of looking up some keys in memory."""

    encoded: bytes
    """A GetManyResponse with the entries. With one entry, it is also a valid GetResponse."""
    found: int
    computations: Sequence[tuple[float, ...]]
    """The seconds and the cost of each entry that records them."""
    others: Sequence[str]


class LocalCache(Protocol):
    """A host's own copies. A sidecar has them, and a server does not.

    Lookups skip key validation, because only valid keys are cached. They also skip large values, which
    `ValueBackend.read` loads in its caller's turn.
    """

    def from_memory(self, namespace: str, keys: Sequence[str]) -> Hits: ...

    def one_from_memory(self, namespace: str, key: str) -> Hit | None: ...

    def is_known_absent(self, namespace: str, key: str) -> bool: ...


class ValueBackend(Protocol):
    """Gets only validated arguments, with their defaults filled in."""

    def read(
        self,
        namespace: str,
        keys: Sequence[str],
        claim: link.ContendRequest | None = None,
        on_progress: Callable[[Reading], object] | None = None,
    ) -> Deferred[Reading]:
        """Read keys that memory lacks. To save a round trip, it may make the `claim` for a single missing key.

        If some keys take longer, `on_progress` may first get the others, with the slow ones as deferred.
        """

    def count_shared_hits(self, namespace: str, entry: Entry, hits: int) -> None:
        """Add to a durable entry's hit count, for callers who have used another caller's read."""

    async def peek(self, namespace: str, keys: Sequence[str], *, stale: bool = False) -> Reading:
        """Read from the store, without keeping a copy or counting the read."""

    def check_room(self) -> None:
        """Raise Overloaded if a write would be refused now. That saves the work of building it."""

    def write(
        self, request: link.CommitRequest, on_progress: Callable[[link.CommitResponse], object] | None = None
    ) -> Deferred[link.CommitResponse]:
        """`on_progress` gets the responses with `pending` items, if the request is `independent`."""

    async def invalidate_prefix(self, request: pb.InvalidatePrefixRequest) -> pb.InvalidatePrefixResponse: ...

    async def list_keys(self, request: pb.ListKeysRequest) -> pb.ListKeysResponse: ...

    async def list_hits(self, request: pb.ListHitsRequest) -> pb.ListHitsResponse: ...

    def watch(self, request: pb.WatchRequest) -> AsyncGenerator[pb.WatchResponse, None]: ...

    async def stats(self, namespace: str) -> pb.GetStatsResponse: ...
