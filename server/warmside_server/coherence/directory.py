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
* Each change of a batch is settled by its own holders alone.
"""

from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from itertools import islice
from operator import or_

from warmside.v1 import link_pb2 as pb
from warmside_server.coherence.delays import Delays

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
_UNLISTED_AT_A_TIME = 20_000


class _Delivery:
    """Reports the mask of a batch's changes that are still pending, each time it shrinks. The last report is 0."""

    __slots__ = ("_awaited", "_pending", "_report")

    def __init__(self, awaited: Iterable[int], report: Callable[[int], object]) -> None:
        self._awaited = Counter(awaited)
        """The number of holders that have yet to acknowledge each mask."""
        self._report = report
        self._pending = -1

    def settle(self, mask: int) -> None:
        self._awaited[mask] -= 1
        if not self._awaited[mask]:
            del self._awaited[mask]
            self.report()

    def report(self) -> None:
        if (pending := reduce(or_, self._awaited, 0)) != self._pending:
            self._pending = pending
            self._report(pending)


@dataclass(slots=True)
class _Unacknowledged:
    id: int
    sent: float
    """On the clock of `Delays`."""
    due: float
    registrations: dict[str, int]
    settle: Callable[[], object]


@dataclass(eq=False)
class Holder:
    send: Callable[[int, Sequence[pb.Change]], object]
    on_removed: Callable[[], object]
    lease_until: float
    may_receive: Callable[[pb.Change], bool] = lambda change: True
    host: str = ""
    overdue: bool = False
    last_id: int = 0
    registrations: dict[str, int] = field(default_factory=dict)
    unacknowledged: deque[_Unacknowledged] = field(default_factory=deque)

    def __post_init__(self) -> None:
        self.alone = (self,)
        """Most keys have one holder, and share this tuple."""


def _name(namespace: str, key: str) -> str:
    return f"{namespace}\0{key}"


class Directory:
    def __init__(self, capacity: int, now: Callable[[], float]) -> None:
        self._capacity = capacity
        self._now = now
        self._evicting = False
        self.delays = Delays(now)
        self.holders: set[Holder] = set()
        self.size = 0
        self._holders_of: dict[str, tuple[Holder, ...]] = {}
        self._to_unlist: deque[tuple[Holder, Iterator[str]]] = deque()
        """Removed holders, and the names that still list them. A million at once would hold up every heartbeat."""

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
            self._to_unlist.append((holder, iter(holder.registrations)))
            holder.registrations = {}
            holder.on_removed()
            while holder.unacknowledged:
                self._settle(holder, holder.unacknowledged.popleft())

    def register(self, holder: Holder, namespace: str, keys: Sequence[str], registration: int) -> None:
        if holder not in self.holders:
            return
        registrations, holders_of = holder.registrations, self._holders_of
        for key in keys:
            name = _name(namespace, key)
            if registrations.pop(name, None) is None:
                self.size += 1
                holders_of[name] = holders_of.get(name, ()) + holder.alone
            registrations[name] = registration
        self._make_room()

    def unregister(self, holder: Holder, namespace: str, key: str, registration: int) -> None:
        self._end(holder, _name(namespace, key), registration)

    def invalidate(
        self, changes: Sequence[pb.Change], report: Callable[[int], object], writer: Holder | None = None
    ) -> None:
        """Report the mask of the changes whose old values some holder may still serve, until it is 0.

        The writer of a key drops its own copy.
        """
        concerned: dict[Holder, dict[int, str | None]] = {}
        for place, change in enumerate(changes):
            if (kind := change.kind) in _FOR_EVERY_HOLDER:
                for holder in self.holders:
                    if holder.may_receive(change):
                        concerned.setdefault(holder, {})[place] = None
            elif kind != pb.CHANGE_KIND_RELEASED:
                for holder in self._holders_of.get(name := _name(change.namespace, change.name), ()):
                    if holder is not writer and name in holder.registrations:
                        concerned.setdefault(holder, {})[place] = name
        if not concerned:
            report(0)
            return
        masks = [sum(1 << place for place in names) for names in concerned.values()]
        delivery = _Delivery(masks, report)
        for (holder, names), mask in zip(concerned.items(), masks, strict=True):
            sent = [changes[place] for place in names]
            self._send(holder, sent, filter(None, names.values()), partial(delivery.settle, mask))
        delivery.report()

    def acknowledge(self, holder: Holder, invalidation_id: int) -> None:
        while holder.unacknowledged and holder.unacknowledged[0].id <= invalidation_id:
            invalidation = holder.unacknowledged.popleft()
            for name, registration in invalidation.registrations.items():
                self._end(holder, name, registration)
            self._settle(holder, invalidation)

    def expire(self) -> None:
        now = self._now()
        self.delays.tick()
        for holder in list(self.holders):
            if now >= holder.lease_until:
                self.remove(holder)
            while holder.unacknowledged and now >= holder.unacknowledged[0].due:
                holder.overdue = True
                self._settle(holder, holder.unacknowledged.popleft())
        if self._to_unlist:
            holder, names = self._to_unlist[0]
            for name in (some := list(islice(names, _UNLISTED_AT_A_TIME))):
                self._unlist(holder, name)
            if len(some) < _UNLISTED_AT_A_TIME:
                self._to_unlist.popleft()

    def _send(
        self, holder: Holder, changes: list[pb.Change], names: Iterable[str], settle: Callable[[], object]
    ) -> None:
        holder.last_id += 1
        registrations = {name: holder.registrations[name] for name in names}
        sent = self.delays.time()
        holder.unacknowledged.append(_Unacknowledged(holder.last_id, sent, holder.lease_until, registrations, settle))
        holder.send(holder.last_id, changes)

    def _settle(self, holder: Holder, invalidation: _Unacknowledged) -> None:
        self.delays.note_host(holder.host, invalidation.sent)
        invalidation.settle()

    def _end(self, holder: Holder, name: str, registration: int) -> None:
        # A newer registration belongs to a fetch that crossed this notice or acknowledgement.
        if holder.registrations.get(name) == registration:
            del holder.registrations[name]
            self.size -= 1
            self._unlist(holder, name)

    def _unlist(self, holder: Holder, name: str) -> None:
        if len(holders := self._holders_of.pop(name)) > 1:
            place = holders.index(holder)
            self._holders_of[name] = holders[:place] + holders[place + 1 :]

    def _make_room(self) -> None:
        if self._evicting or self.size <= self._capacity:
            return
        self._evicting = True
        holder = max(self.holders, key=lambda holder: len(holder.registrations))
        count = min(_MAX_EVICTIONS_PER_ORDER, self.size - self._capacity + self._capacity // 100)
        names = list(islice(holder.registrations, count))
        parts = (name.partition("\0") for name in names)
        orders = [pb.Change(kind=pb.CHANGE_KIND_EVICTED, namespace=space, name=key) for space, _, key in parts]
        self._send(holder, orders, names, self._room_made)

    def _room_made(self) -> None:
        self._evicting = False
        self._make_room()
