"""Gathers calls into batches, because the cost is for each message and not for each key. No I/O.

* A call is sent at once if its namespace has no batch in flight, so a lone call waits for nothing. Otherwise it goes
  with those of its group that arrive in the same iteration of the event loop.
* While two batches are in flight, calls gather until one of them ends, or until they fill a batch. They are held only
  briefly, because those batches may be waiting for a dead host.
* A large call travels alone. Calls for one key leave in the order in which they came, and never in one batch.
"""

import asyncio
from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

Group = TypeVar("Group", bound=Hashable)
Call = TypeVar("Call")

_MAX_KEYS = 32
"""Several batches overlap in sidecar, server and store, where one large batch would leave each idle in turn."""
_MAX_BYTES = 64 * 1024
_BUSY_BATCHES = 2


@dataclass(slots=True)
class _Gathered(Generic[Group, Call]):
    flush_due: asyncio.Handle
    batches: dict[Group, list[Call]] = field(default_factory=dict)
    keys: set[str] = field(default_factory=set)
    size: int = 0


class Gatherer(Generic[Group, Call]):
    def __init__(self, send: Callable[[str, Group, list[Call]], object], hold_seconds: float) -> None:
        """`send` reports the `begin` and the `end` of each batch that it is given."""
        self._send = send
        self._hold_seconds = hold_seconds
        self._gathered: dict[str, _Gathered[Group, Call]] = {}
        self._in_flight: dict[str, int] = {}

    def add(self, namespace: str, group: Group, call: Call, keys: Collection[str], size: int) -> bool:
        """Returns False if the call is not gathered. Its caller then sends it at once."""
        if (gathered := self._gathered.get(namespace)) and not gathered.keys.isdisjoint(keys):
            self.flush(namespace)
        gathered, in_flight = self._gathered.get(namespace), self._in_flight.get(namespace, 0)
        if not (in_flight or gathered) or size > _MAX_BYTES // 2 or len(keys) >= _MAX_KEYS:
            return False
        if not gathered:
            hold = self._hold_seconds if in_flight >= _BUSY_BATCHES else 0
            flush_due = asyncio.get_running_loop().call_later(hold, self.flush, namespace)
            gathered = self._gathered[namespace] = _Gathered(flush_due)
        gathered.batches.setdefault(group, []).append(call)
        gathered.keys.update(keys)
        gathered.size += size
        if len(gathered.keys) >= _MAX_KEYS or gathered.size >= _MAX_BYTES:
            self.flush(namespace)
        return True

    def flush(self, namespace: str) -> None:
        """Send what has gathered, so that the next call cannot overtake it."""
        if gathered := self._gathered.pop(namespace, None):
            gathered.flush_due.cancel()
            for group, batch in gathered.batches.items():
                self._send(namespace, group, batch)

    def begin(self, namespace: str) -> None:
        self._in_flight[namespace] = self._in_flight.get(namespace, 0) + 1

    def end(self, namespace: str) -> None:
        if in_flight := self._in_flight.pop(namespace) - 1:
            self._in_flight[namespace] = in_flight
        if in_flight < _BUSY_BATCHES:
            self.flush(namespace)
