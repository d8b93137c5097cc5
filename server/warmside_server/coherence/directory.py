"""Tracks which sidecar holds which key, and when a change has reached all holders. No I/O.

* A holder is registered for a key before the key is read or written for it.
* A change is settled for a holder when it acknowledges, or when the lease that it had at the time expires. A later
  renewal travels behind the invalidation, so it cannot take effect first.
* A registration lasts until the acknowledgement, so a second write to the key waits too.
* A holder with an overdue acknowledgement gets no renewal, and one whose lease expires is removed. A broken stream
  changes nothing, because apps may still be reading the table of a dead sidecar.
* When there are too many registrations, the largest holder is ordered to evict its oldest. If evictions fall far
  behind, the directory is full, and refuses new ones.
* A holder gets no change that it may not read.
"""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import islice

from warmside.v1 import link_pb2 as pb

_FOR_EVERY_HOLDER = {
    pb.CHANGE_KIND_TAG,
    pb.CHANGE_KIND_CLEARED,
    pb.CHANGE_KIND_MOVED,
    pb.CHANGE_KIND_ANYTHING,
    pb.CHANGE_KIND_FILE_CHANGED,
    pb.CHANGE_KIND_FILE_USED,
    pb.CHANGE_KIND_SLOT_ENDED,
    pb.CHANGE_KIND_URL_KEYS,
}
_MAX_EVICTIONS_PER_ORDER = 2000
_OVERDRAFT = 200_000


@dataclass(slots=True)
class _Countdown:
    remaining: int
    action: Callable[[], object]

    def tick(self) -> None:
        self.remaining -= 1
        if not self.remaining:
            self.action()


@dataclass(slots=True)
class _Unacknowledged:
    id: int
    due: float
    registrations: dict[str, int]
    countdown: _Countdown


@dataclass(eq=False)
class Holder:
    send: Callable[[int, Sequence[pb.Change]], object]
    on_removed: Callable[[], object]
    lease_until: float
    may_receive: Callable[[pb.Change], bool] = lambda change: True
    overdue: bool = False
    last_id: int = 0
    registrations: dict[str, int] = field(default_factory=dict)
    unacknowledged: deque[_Unacknowledged] = field(default_factory=deque)


def _name(namespace: str, key: str) -> str:
    return f"{namespace}\0{key}"


class Directory:
    def __init__(self, capacity: int, now: Callable[[], float]) -> None:
        self._capacity = capacity
        self._now = now
        self._evicting = False
        self.holders: set[Holder] = set()
        self.size = 0

    @property
    def is_full(self) -> bool:
        return self.size >= self._capacity + _OVERDRAFT

    def admit(self, holder: Holder) -> None:
        self.holders.add(holder)

    def renew(self, holder: Holder, until: float) -> bool:
        if holder not in self.holders or holder.overdue or self._now() >= holder.lease_until:
            return False
        holder.lease_until = max(holder.lease_until, until)
        return True

    def remove(self, holder: Holder) -> None:
        """Remove a holder that has given up its lease, or whose lease has expired."""
        if holder in self.holders:
            self.holders.remove(holder)
            self.size -= len(holder.registrations)
            holder.registrations = {}
            holder.on_removed()
            while holder.unacknowledged:
                holder.unacknowledged.popleft().countdown.tick()

    def register(self, holder: Holder, namespace: str, keys: Sequence[str], registration: int) -> None:
        if holder not in self.holders:
            return
        for key in keys:
            name = _name(namespace, key)
            self.size += holder.registrations.pop(name, None) is None
            holder.registrations[name] = registration
        self._make_room()

    def unregister(self, holder: Holder, namespace: str, key: str, registration: int) -> None:
        self._end(holder, _name(namespace, key), registration)

    def invalidate(
        self, changes: Sequence[pb.Change], settled: Callable[[], object], writer: Holder | None = None
    ) -> None:
        """Call `settled` once no holder can serve the old values. The writer of a key drops its own copy."""
        countdown = _Countdown(1, settled)
        general = [change for change in changes if change.kind in _FOR_EVERY_HOLDER]
        by_name = {_name(c.namespace, c.name): c for c in changes if c.kind not in _FOR_EVERY_HOLDER}
        for holder in self.holders:
            held = [] if holder is writer else [name for name in by_name if name in holder.registrations]
            if delivered := [*filter(holder.may_receive, general), *(by_name[name] for name in held)]:
                self._send(holder, delivered, held, countdown)
        countdown.tick()

    def acknowledge(self, holder: Holder, invalidation_id: int) -> None:
        while holder.unacknowledged and holder.unacknowledged[0].id <= invalidation_id:
            invalidation = holder.unacknowledged.popleft()
            for name, registration in invalidation.registrations.items():
                self._end(holder, name, registration)
            invalidation.countdown.tick()

    def expire(self) -> None:
        now = self._now()
        for holder in list(self.holders):
            if now >= holder.lease_until:
                self.remove(holder)
            while holder.unacknowledged and now >= holder.unacknowledged[0].due:
                holder.overdue = True
                holder.unacknowledged.popleft().countdown.tick()

    def _send(self, holder: Holder, changes: list[pb.Change], names: list[str], countdown: _Countdown) -> None:
        holder.last_id += 1
        countdown.remaining += 1
        registrations = {name: holder.registrations[name] for name in names}
        holder.unacknowledged.append(_Unacknowledged(holder.last_id, holder.lease_until, registrations, countdown))
        holder.send(holder.last_id, changes)

    def _end(self, holder: Holder, name: str, registration: int) -> None:
        # A newer registration belongs to a fetch that crossed this notice or acknowledgement.
        if holder.registrations.get(name) == registration:
            del holder.registrations[name]
            self.size -= 1

    def _make_room(self) -> None:
        if self._evicting or self.size <= self._capacity:
            return
        self._evicting = True
        holder = max(self.holders, key=lambda holder: len(holder.registrations))
        count = min(_MAX_EVICTIONS_PER_ORDER, self.size - self._capacity + self._capacity // 100)
        names = list(islice(holder.registrations, count))
        parts = (name.partition("\0") for name in names)
        orders = [pb.Change(kind=pb.CHANGE_KIND_EVICTED, namespace=space, name=key) for space, _, key in parts]
        self._send(holder, orders, names, _Countdown(0, self._room_made))

    def _room_made(self) -> None:
        self._evicting = False
        self._make_room()
