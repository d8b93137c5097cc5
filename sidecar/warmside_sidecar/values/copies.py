"""This host's copies of values, in memory and on SSD, and the registrations that keep them fresh."""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from warmside.v1.entry_pb2 import Entry
from warmside.v1.link_pb2 import Placement
from warmside.wire.clock import now
from warmside.wire.limits import MAX_BATCH_BYTES
from warmside_sidecar.disk.values import DiskValues
from warmside_sidecar.memory.tier import Confirmation, MemoryTier
from warmside_sidecar.values.absences import Absences

_MAX_CONFIRMED_ON_DISK = 20_000
"""Older copies stay on the SSD. Their next read needs a round trip, which carries only the version."""


@dataclass(slots=True)
class _OnDisk:
    version: int
    confirmation: Confirmation
    durable: bool


class Copies:
    def __init__(self, memory: MemoryTier, disk: DiskValues | None, notify: Callable[[str, str, int], object]) -> None:
        self.memory = memory
        self.disk = disk
        self.absences = Absences(memory.validity, notify)
        self._validity = memory.validity
        self._notify = notify
        self._on_disk: OrderedDict[tuple[str, str], _OnDisk] = OrderedDict()
        memory.on_evicted = self._left_memory
        if disk:
            disk.disk.on_evicted.append(self._left_disk)

    def recall_from_memory(self, namespace: str, keys: Sequence[str]) -> dict[str, Entry | None]:
        """The copies in memory, confirmed or not. Keys that do not fit in one reply are left out."""
        copies: dict[str, Entry | None] = {}
        room = MAX_BATCH_BYTES
        for key in keys:
            copies[key] = entry = self.memory.recall(namespace, key)
            if entry and (room := room - entry.ByteSize()) <= 0:
                break
        return copies

    def confirmed_on_disk(self, namespace: str, entry: Entry) -> Placement | None:
        """The placement of a copy that was read from the SSD, if it may be served now."""
        known = self._on_disk.get((namespace, entry.key))
        if not (known and known.version == entry.version and self._validity.has_lease()):
            return None
        confirmation = known.confirmation
        if now() >= confirmation.expiry or confirmation.mark != self._validity.mark(namespace, entry.tags):
            return None
        return Placement(durable=known.durable, disk=True)

    def promote_from_disk(self, namespace: str, entry: Entry) -> Placement | None:
        """Like `confirmed_on_disk`, and such a copy moves up to memory as well."""
        if placement := self.confirmed_on_disk(namespace, entry):
            self._on_disk.move_to_end(name := (namespace, entry.key))
            self.memory.put(namespace, entry, self._on_disk[name].confirmation, durable=placement.durable)
        return placement

    def keep(
        self, namespace: str, entry: Entry, placement: Placement, registration: int, expiry: float, *, on_disk: bool
    ) -> bool:
        """Keep a confirmed copy, and return whether a tier took it. `on_disk` means that the SSD already has it."""
        confirmation = Confirmation(registration, self._validity.mark(namespace, entry.tags), expiry)
        name, durable = (namespace, entry.key), placement.durable
        self._on_disk.pop(name, None)
        self.absences.drop(*name)
        if self.disk and placement.disk and (on_disk or self.disk.put(namespace, entry, expiry - now())):
            self._on_disk[name] = _OnDisk(entry.version, confirmation, durable)
            if len(self._on_disk) > _MAX_CONFIRMED_ON_DISK:
                self._forget_on_disk(*next(iter(self._on_disk)))
        return self.memory.put(namespace, entry, confirmation, durable=durable) or name in self._on_disk

    def keep_absence(self, namespace: str, key: str, registration: int, *, had_copy: bool) -> bool:
        """Remember that the store lacks the key. Returns False on a host with no memory tier."""
        (self.drop if had_copy else self.give_up)(namespace, key)
        if self.memory.layout.entries:
            self.absences.put(namespace, key, registration)
        return bool(self.memory.layout.entries)

    def keep_unconfirmed(self, namespace: str, entry: Entry, placement: Placement, lifetime: float) -> None:
        """Keep bytes for which this host has no registration. The first read confirms them."""
        if not self.registration(namespace, entry.key):
            self.memory.put(namespace, entry, None, durable=placement.durable)
            if self.disk and placement.disk:
                self.disk.put(namespace, entry, lifetime)

    def release(self, namespace: str, key: str, registration: int) -> None:
        """End the registration of a request that left no copy.

        An older copy goes too, because its registration was replaced.
        """
        if 0 < self.registration(namespace, key) < registration:
            self.give_up(namespace, key)
        self._notify(namespace, key, registration)

    def give_up(self, namespace: str, key: str) -> None:
        """Stop serving the key. Its bytes may stay on the SSD."""
        self.memory.drop(namespace, key)
        self._on_disk.pop((namespace, key), None)
        self.absences.drop(namespace, key)

    def drop(self, namespace: str, key: str) -> None:
        self.give_up(namespace, key)
        if self.disk:
            self.disk.drop(namespace, key)

    def clear(self, namespace: str) -> None:
        self.memory.clear(namespace)
        if self.disk:
            self.disk.clear(namespace)

    def registration(self, namespace: str, key: str) -> int:
        """0 if this host has no copy that was ever confirmed."""
        if known := self._on_disk.get((namespace, key)):
            return known.confirmation.registration
        return self.memory.registration(namespace, key) or self.absences.registration(namespace, key)

    def _left_memory(self, namespace: str, key: str, registration: int) -> None:
        if (namespace, key) not in self._on_disk:
            self._notify(namespace, key, registration)

    def _left_disk(self, namespace: str, key: str) -> None:
        if self.disk and not self.disk.is_unwritten(namespace, key):
            self._forget_on_disk(namespace, key)

    def _forget_on_disk(self, namespace: str, key: str) -> None:
        known = self._on_disk.pop((namespace, key), None)
        if known and not self.memory.registration(namespace, key):
            self._notify(namespace, key, known.confirmation.registration)
