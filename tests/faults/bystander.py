"""Writes whose keys nobody touches again. The apps overwrite theirs so often that a lasting disagreement would heal."""

import itertools
import threading
from contextlib import contextmanager, suppress

from tests.faults.history import OK, REFUSED, UNKNOWN, Journal, Operation, now
from tests.support.waiting import background, until
from warmside import Error, OutcomeUnknown, Overloaded, Unavailable

_WRITES = {
    "set": lambda cache, key: cache.set(key, "new"),
    "delete": lambda cache, key: cache.delete(key),
    "invalidate": lambda cache, key: cache.invalidate(key),
    "clear": lambda cache, key: cache.clear(),
}
_READ_SECONDS = 0.01


class Bystander:
    """It has a durable namespace for each kind of write, and a client of it on every server and host."""

    def __init__(self, world):
        self._servers, self._hosts = world.servers, world.sidecars
        self._journals = {
            node: Journal(world.fleet.folder / "bystander.journal", f"bystander-{node.role}-{number}")
            for number, node in enumerate((*self._servers, *self._hosts))
        }
        self._caches = {(node, kind): node.client(f"bystander-{kind}") for node in self._journals for kind in _WRITES}
        self._keys = map(str, itertools.count())

    @contextmanager
    def reading_new_keys(self):
        """Meanwhile, every host keeps reading them."""
        self._key, server, done = next(self._keys), self._servers[0], threading.Event()
        for kind in _WRITES:
            cache = self._caches[server, kind]
            until(lambda cache=cache: cache.namespaces.update(cache.namespace, durable=True))
            until(lambda cache=cache: cache.set(self._key, "old", tags=[self._key]))

        def read(cache):
            while not done.wait(_READ_SECONDS):
                with suppress(Unavailable, Overloaded):
                    cache.get(self._key)

        readers = [background(read, self._caches[place]) for place in itertools.product(self._hosts, _WRITES)]
        try:
            yield
        finally:
            done.set()
        for reader in readers:
            reader.result()

    def write(self, server):
        for each in [background(self._write, server, kind) for kind in _WRITES]:
            each.result()

    def note_settled(self):
        """Read the keys everywhere, when all has been well for a lease."""
        for (node, _), cache in self._caches.items():
            start, [value] = now(), until(lambda cache=cache: [cache.get(self._key)])
            self._journals[node].note(Operation("settled", f"{cache.namespace}/{self._key}", start, now(), OK, value))

    def _write(self, server, kind):
        cache, journal = self._caches[server, kind], self._journals[server]
        operation, outcome = journal.begin(kind, f"{cache.namespace}/{self._key}"), OK
        try:
            _WRITES[kind](cache, self._key)
        except Error as error:
            outcome = UNKNOWN if isinstance(error, OutcomeUnknown) else REFUSED
        journal.finish(operation, outcome)
