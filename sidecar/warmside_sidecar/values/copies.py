"""This host's copies of values, in memory and on SSD, and the registrations that keep them fresh.

A small value that memory has taken is saved to the SSD later: when the sidecar is idle, or evicts it, or stops. A value
that is replaced before then costs the SSD nothing.
"""

from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass

from warmside.v1.entry_pb2 import Entry
from warmside.v1.link_pb2 import Placement
from warmside.wire import values
from warmside.wire.clock import now
from warmside_sidecar.disk.values import DiskValues
from warmside_sidecar.memory.tier import Confirmation, MemoryTier
from warmside_sidecar.values.absences import Absences

_MAX_CONFIRMED_ON_DISK = 20_000
"""Older copies stay on the SSD. Their next read needs a round trip, which carries only the version."""
_MAX_BYTES_SAVED_LATER = 32 * 1024
_IDLE_KEEPS = 20
_SAVED_WHEN_BUSY, _SAVED_WHEN_IDLE = 20, 1000
"""For each call of `save_regularly`."""
_LAST_SAVES_SECONDS = 3.0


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
        self._keeps = 0
        memory.on_evicted = self._left_memory
        memory.save = self._save
        if disk:
            disk.disk.on_evicted.append(self._left_disk)

    def promote_from_disk(self, namespace: str, entry: Entry) -> Placement | None:
        """The placement of a copy that was read from the SSD, if it may be served now. It then moves up to memory."""
        known = self._on_disk.get(name := (namespace, entry.key))
        if not (known and known.version == entry.version and self._validity.has_lease()):
            return None
        confirmation = known.confirmation
        if now() >= confirmation.expiry or confirmation.mark != self._validity.mark(namespace, entry.tags):
            return None
        self._on_disk.move_to_end(name)
        self.memory.put(namespace, entry, confirmation, durable=known.durable)
        return Placement(durable=known.durable, disk=True)

    def keep(
        self, namespace: str, entry: Entry, placement: Placement, registration: int, expiry: float, *, on_disk: bool
    ) -> bool:
        """Keep a confirmed copy, and return whether a tier took it. `on_disk` means that the SSD already has it."""
        confirmation = Confirmation(registration, self._validity.mark(namespace, entry.tags), expiry)
        name, durable = (namespace, entry.key), placement.durable
        self._on_disk.pop(name, None)
        self.absences.drop(*name)
        self._keeps += 1
        is_unsaved = bool(self.disk) and placement.disk and not on_disk
        may_wait = is_unsaved and len(values.split(entry.value)[1]) <= _MAX_BYTES_SAVED_LATER
        in_memory = self.memory.put(namespace, entry, confirmation, durable=durable, is_unsaved=may_wait)
        if on_disk and placement.disk:
            self._note_on_disk(namespace, entry, confirmation, durable)
        elif is_unsaved and not (may_wait and in_memory):
            self._save(namespace, entry, confirmation, durable)
        return in_memory or name in self._on_disk

    def save_regularly(self) -> None:
        keeps, self._keeps = self._keeps, 0
        self.save_some(_SAVED_WHEN_IDLE if keeps <= _IDLE_KEEPS else _SAVED_WHEN_BUSY)

    def save_some(self, most: int = _SAVED_WHEN_IDLE) -> int:
        """Returns how many values it has taken from memory. It stops when the SSD's queue is half full."""
        saved = 0
        while saved < most and self.disk and self.disk.has_room and self.memory.save_next():
            saved += 1
        return saved

    async def save_the_rest(self) -> None:
        deadline = now() + _LAST_SAVES_SECONDS
        while self.disk and now() < deadline:
            await self.disk.write_all()
            if not self.save_some():
                return

    def keep_absence(self, namespace: str, key: str, registration: int, *, had_copy: bool) -> bool:
        """Remember that the store lacks the key. Returns False on a host with no memory tier."""
        (self.drop if had_copy else self.give_up)(namespace, key)
        if self.memory.layout.entries:
            self.absences.put(namespace, key, registration)
        return bool(self.memory.layout.entries)

    def release(self, namespace: str, key: str, registration: int) -> None:
        """End the registration of a request that left no copy.

        An older copy goes too, because its registration was replaced.
        """
        if 0 < self.registration(namespace, key) < registration:
            self.give_up(namespace, key)
        self._notify(namespace, key, registration)

    def unconfirm(self, namespace: str, key: str) -> None:
        """Stop serving a key whose value is most likely the same, so that the SSD should keep it."""
        self.memory.save_now(namespace, key)
        self.give_up(namespace, key)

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

    def _save(self, namespace: str, entry: Entry, confirmation: Confirmation, durable: bool) -> None:
        if self.disk and self.disk.put(namespace, entry, confirmation.expiry - now()):
            self._note_on_disk(namespace, entry, confirmation, durable)

    def _note_on_disk(self, namespace: str, entry: Entry, confirmation: Confirmation, durable: bool) -> None:
        self._on_disk[namespace, entry.key] = _OnDisk(entry.version, confirmation, durable)
        if len(self._on_disk) > _MAX_CONFIRMED_ON_DISK:
            self._forget_on_disk(*next(iter(self._on_disk)))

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
