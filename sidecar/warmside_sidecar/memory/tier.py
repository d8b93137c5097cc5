"""The entries in this host's memory."""

import asyncio
import mmap
from array import array
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path

from warmside.v1.entry_pb2 import Entry
from warmside.wire import values
from warmside.wire.clock import now
from warmside.wire.table import (
    COMPUTATION,
    RECORD,
    STAMPS_NAME,
    TAG_BUCKETS,
    Layout,
    details_of,
    kind_in_table,
    name_in,
    name_of,
    payload_of,
)
from warmside.wire.table_reader import table_reader
from warmside_common.room import SMALL_BYTES
from warmside_common.services.value_backend import Hit, Hits
from warmside_sidecar.memory.eviction import POLICIES, zeros
from warmside_sidecar.memory.replies import encode_hit, encode_hits
from warmside_sidecar.memory.stamps import StampsFile
from warmside_sidecar.memory.table import Table
from warmside_sidecar.memory.validity import Validity

_SWEEP_ENTRIES = 5000
_CACHED_READERS = 256


@dataclass(slots=True)
class Confirmation:
    """The server's promise that a copy is current, and that this host will get its invalidation."""

    registration: int
    mark: int
    expiry: float


@dataclass(slots=True)
class _Group:
    """A namespace's entries since it was last cleared."""

    namespace: str
    durable: bool
    entries: int = 0
    cleared: bool = False


class MemoryTier:
    def __init__(
        self, table: mmap.mmap, stamps: mmap.mmap, layout: Layout, eviction: str, run_dir: Path | None = None
    ) -> None:
        self.validity = Validity(table, layout)
        self.stamps = StampsFile(stamps, layout, run_dir / STAMPS_NAME if run_dir else None)
        self.layout = layout
        self.on_evicted: Callable[[str, str, int], object] = lambda namespace, key, registration: None
        self.on_durable_hits: Callable[[str, str, int], object] = lambda namespace, key, hits: None
        self.save: Callable[[str, Entry, Confirmation, bool], object] = lambda namespace, entry, known, durable: None
        """Gets an unsaved entry before its eviction, or when one is asked for."""
        self._table = Table(table, layout)
        self._table_reader = lru_cache(_CACHED_READERS)(
            partial(table_reader, table, layout, memoryview(stamps).cast("d"), lane=None)
        )
        self._policy = POLICIES[eviction](layout.entries, self.stamps, now)
        self._groups: dict[str, _Group] = {}
        self._group_of: list[_Group | None] = [None] * layout.entries
        self._registrations = zeros("Q", layout.entries)
        self._hits_reported = zeros("Q", layout.entries)
        self._expiries = array("d", [0]) * layout.entries
        self._unsaved = bytearray(layout.entries)
        self._large: set[int] = set()
        self._swept = self._saved = 0
        self.evictions = 0

    @property
    def used_bytes(self) -> int:
        return self._table.used_bytes

    def count(self, namespace: str) -> int:
        group = self._groups.get(namespace)
        return group.entries if group else 0

    def is_durable(self, namespace: str) -> bool:
        group = self._groups.get(namespace)
        return group is not None and group.durable

    def hit(self, namespace: str, key: str) -> Entry | None:
        """The entry, if it may be served now."""
        record = self._table_reader(namespace)(key)
        if not record:
            return None
        entry, payload = details_of(record, key), payload_of(record)
        del record  # A large value would be in memory three times.
        values.fill(entry.value, *payload)
        return entry

    def encoded_hit(self, namespace: str, key: str) -> Hit | None:
        record = self._find_small(namespace, key) if self._large else self._table_reader(namespace)(key)
        return encode_hit(namespace, record) if record else None

    def hits(self, namespace: str, keys: Iterable[str]) -> Hits:
        find = partial(self._find_small, namespace) if self._large else self._table_reader(namespace)
        return encode_hits(find, namespace, keys)

    def size_of(self, namespace: str, key: str) -> int:
        """Of the key's copy, confirmed or not, or 0."""
        number = self._number_of(namespace, key)
        return 0 if number is None else self._table.size_of(number)

    def recall(self, namespace: str, key: str) -> Entry | None:
        """The entry, confirmed or not."""
        if (number := self._number_of(namespace, key)) is None:
            return None
        if (record := self._table.read(number)) and name_in(record) == name_of(namespace, key):
            return _with_value(details_of(record, key), record)
        self._remove(number)
        return None

    def registration(self, namespace: str, key: str) -> int:
        """0 if the key is not here."""
        number = self._number_of(namespace, key)
        return 0 if number is None else self._registrations[number]

    def put(
        self, namespace: str, entry: Entry, confirmation: Confirmation, *, durable: bool, is_unsaved: bool = False
    ) -> bool:
        """Replace the key's copy, and say whether there was room."""
        if not self.layout.entries:
            return False
        table, name, (field, payload) = self._table, name_of(namespace, entry.key), values.split(entry.value)
        fingerprint, kind = table.fingerprint(name), kind_in_table(field, payload)
        if (old := table.number_of(fingerprint)) is not None:
            self._remove(old)
        buckets = self.validity.tag_buckets(namespace, tags) if (tags := entry.tags) else ()
        middle = name + TAG_BUCKETS[len(buckets)].pack(*buckets) + _details(entry)
        if computed := entry.HasField("computation"):
            middle += COMPUTATION.pack(entry.computation.seconds, entry.computation.cost)
        size = RECORD.size + len(middle) + len(payload)
        if size > table.max_record_bytes:
            return False
        while not table.has_room(size):
            self._save(victim := self._policy.victim())
            self._evict(victim)
            self.evictions += 1

        number = table.next_number()
        fields = (confirmation.expiry, confirmation.mark, number, size - len(payload), len(name), kind, len(buckets))
        self.stamps.reset(number)
        self._policy.add(number, fingerprint, size)
        table.insert(fingerprint, b"".join((RECORD.pack(*fields, computed), middle, payload)))
        group = self._groups.get(namespace) or self._groups.setdefault(namespace, _Group(namespace, durable))
        self._group_of[number] = group
        group.entries += 1
        if size > SMALL_BYTES:
            self._large.add(number)
        self._registrations[number], self._expiries[number] = confirmation.registration, confirmation.expiry
        self._hits_reported[number], self._unsaved[number] = 0, is_unsaved
        return True

    def drop(self, namespace: str, key: str) -> None:
        if (number := self._number_of(namespace, key)) is not None:
            self._remove(number)

    def save_now(self, namespace: str, key: str) -> None:
        if (number := self._number_of(namespace, key)) is not None:
            self._save(number)

    def save_next(self) -> bool:
        """Returns False if every entry is saved."""
        if (number := self._unsaved.find(1, self._saved)) < 0 and (number := self._unsaved.find(1)) < 0:
            return False
        self._saved = number
        self._save(number)
        return True

    def clear(self, namespace: str) -> None:
        """Takes effect at once. `sweep` frees the room."""
        self.validity.bump_generation(namespace)
        if group := self._groups.pop(namespace, None):
            group.cleared = True

    def sweep(self) -> None:
        """Visit the next entries: free those that are expired or cleared, and report the hits of the others."""
        if self._swept >= self._table.numbers_issued:
            self._swept = 0
        start, self._swept = self._swept, self._swept + _SWEEP_ENTRIES
        time, expiries = now(), self._expiries
        for number, group in enumerate(self._group_of[start : min(self._swept, self._table.numbers_issued)], start):
            if group and (group.cleared or time >= expiries[number]):
                self._evict(number)
            elif group and group.durable:
                self._report_hits(number)

    async def report_hits(self) -> None:
        """Report all hits now, without waiting for `sweep`."""
        if any(group.durable for group in self._groups.values()):
            for _ in range(0, self._table.numbers_issued + _SWEEP_ENTRIES, _SWEEP_ENTRIES):
                self.sweep()
                await asyncio.sleep(0)

    def _find_small(self, namespace: str, key: str) -> bytes | None:
        return None if self._number_of(namespace, key) in self._large else self._table_reader(namespace)(key)

    def _number_of(self, namespace: str, key: str) -> int | None:
        return self._table.number_of(self._table.fingerprint(name_of(namespace, key)))

    def _name(self, number: int) -> tuple[str, str] | None:
        record = self._table.read(number)
        if not record:
            return None
        namespace, _, key = name_in(record).decode().partition("\0")
        return namespace, key

    def _save(self, number: int) -> None:
        was_unsaved, self._unsaved[number], group = self._unsaved[number], False, self._group_of[number]
        if was_unsaved and group and not group.cleared and (record := self._table.read(number)):
            key, (expiry, mark, *_) = name_in(record).decode().partition("\0")[2], RECORD.unpack_from(record)
            confirmation = Confirmation(self._registrations[number], mark, expiry)
            self.save(group.namespace, _with_value(details_of(record, key), record), confirmation, group.durable)

    def _evict(self, number: int) -> None:
        name = self._name(number)
        self._remove(number)
        if name and self._registrations[number]:
            self.on_evicted(*name, self._registrations[number])

    def _remove(self, number: int) -> None:
        group = self._group_of[number]
        assert group
        if group.durable and not group.cleared:
            self._report_hits(number)
        group.entries -= 1
        if not group.entries and not group.cleared:
            del self._groups[group.namespace]
        self._group_of[number], self._unsaved[number] = None, False
        self._large.discard(number)
        self._policy.remove(number)
        self._table.remove(number)

    def _report_hits(self, number: int) -> None:
        total = self.stamps.hit_count(number)
        hits, self._hits_reported[number] = total - self._hits_reported[number], total
        if hits > 0 and (name := self._name(number)):
            self.on_durable_hits(*name, hits)


def _details(entry: Entry) -> bytes:
    """The entry's fields that the record does not hold in another form."""
    details = Entry()
    details.CopyFrom(entry)
    for field in ("key", "value", "source", "computation"):
        details.ClearField(field)
    return details.SerializeToString()


def _with_value(entry: Entry, record: bytes) -> Entry:
    values.fill(entry.value, *payload_of(record))
    return entry
