"""An app that does random things until it is ended. Usage: -m tests.faults.worker ADDRESS HOST JOURNAL SEED ORIGIN"""

import logging
import os
import random
import sys
import threading
import time
import traceback
import warnings
from contextlib import contextmanager, suppress
from http.client import HTTPException
from pathlib import Path

from tests.faults.history import GARBAGE, OK, REFUSED, REWARD, UNKNOWN, Journal, Operation, name_in, now, payload
from tests.support.waiting import background
from tests.support.web import fetch
from warmside import Blocked, Client, Error, LockLost, NotFound, OutcomeUnknown
from warmside.wire.table import value_of

FILMS = {f"film-{number}": payload(f"film-{number}", 1_500_000) for number in range(3)}
OBJECTS = "durable/objects/"
PROBES = ("hit", "read", "write")
_KEY_SECONDS = 10
"""Keys are retired after this long, because one write of unknown outcome would excuse every later read."""
_PROBE_SECONDS = 0.1
_REWARDS_A_SECOND = 5
_NAMESPACES = ("default", "durable")
_CROWD = 10
_SIZES = [40] * 16 + [3000] * 3 + [200_000]


class Worker:
    def __init__(self, address, host, journal, seed, origin):
        self.origin, self.has_sidecar = Path(origin), host.startswith("host")
        self.host, self.journal, self.random = host, Journal(journal, host), random.Random(seed)
        self.caches = {name: Client(address, name, timeout=6) for name in (*_NAMESPACES, "probes")}
        self.cache = self.caches["default"]
        self.read_keys = []

    def run(self):
        writes = [self.set] * 12 + [self.delete] * 2 + [self.fill] * 4 + [self.invalidate, self.keep, self.crowd]
        others = [self.put, self.once, self.increment, self.read_file, *[self.play] * self.has_sidecar]
        loops = [
            ([self.read_many], 0.01),
            ([self.read_again], 0.02),
            (writes, 0.06),
            (writes, 0.06),
            (others, 0.1),
            ([self.hold], 0.1),
            ([self.reward], 0.05),
            ([self.change_file, *[self.read_changing_file] * 5], 0.1),
        ]
        loops += [([self.play], 0.2)] * self.has_sidecar
        loops += [([lambda probe=probe: self.probe(probe)], _PROBE_SECONDS) for probe in PROBES if self.has_sidecar]
        for loop in loops:
            threading.Thread(target=self.repeat, args=loop).start()

    def repeat(self, steps, pause):
        try:
            while True:
                with suppress(Error):
                    self.random.choice(steps)()
                time.sleep(self.random.uniform(0, 2 * pause))
        except BaseException:
            traceback.print_exc()
            os._exit(1)

    @contextmanager
    def attempt(self, kind, key, value=None):
        operation = self.journal.begin(kind, key, value)
        try:
            yield operation
        except Error as error:
            self.journal.finish(operation, UNKNOWN if isinstance(error, OutcomeUnknown) else REFUSED)
            raise
        self.journal.finish(operation)

    def generation(self):
        return int(now() / _KEY_SECONDS) - (self.random.random() < 0.3)

    def place(self, namespace=None):
        """A client, a key and its tag."""
        namespace, tag = namespace or self.random.choice(_NAMESPACES), f"{self.generation()}{self.random.choice('ab')}"
        return self.caches[namespace], f"{namespace}/{tag}/{self.random.randrange(2)}", tag

    def unique(self):
        return f"{self.host}-{self.random.getrandbits(48):x}"

    def read_many(self):
        """In a burst, so that hits in shared memory fall into the shortest of gaps."""
        cache, key, _ = self.place()
        self.read(cache, key, 12 if self.has_sidecar else 1)
        self.read_keys = [*self.read_keys[-15:], (cache, key)]

    def read_again(self):
        """Only what is in shared memory, so that it goes on while calls are stuck."""
        for cache, key in self.read_keys:
            start = now()
            if record := cache._memory.find(key):
                self.journal.note(Operation("get", key, start, now(), OK, name_in(value_of(record))))

    def read(self, cache, key, times):
        for _ in range(times):
            start, value = now(), cache.get(key)
            self.journal.note(Operation("get", key, start, now(), OK, None if value is None else name_in(value)))
            if value is None:
                return

    def set(self, namespace=None):
        cache, key, tag = self.place(namespace)
        with self.attempt("set", key, name := self.unique()):
            cache.set(key, payload(name, self.random.choice(_SIZES)), 7200, [tag])

    def crowd(self):
        """So many sets at once on one client that they share frames and packets."""
        namespace = self.random.choice(_NAMESPACES)
        for each in [background(self.set, namespace) for _ in range(_CROWD)]:
            with suppress(Error):
                each.result()

    def keep(self):
        """A key that nothing removes, and that is read when the run is over."""
        with self.attempt("set", key := f"durable/kept/{self.unique()}", name := self.unique()):
            self.caches["durable"].set(key, payload(name, 40))

    def put(self):
        with self.attempt("set", path := OBJECTS + self.unique(), name := self.unique()):
            self.cache.files.put(path, payload(name, 3000))

    def delete(self):
        cache, key, _ = self.place()
        with self.attempt("delete", key):
            cache.delete(key)

    def invalidate(self):
        cache, _, tag = self.place()
        if cache is self.cache and self.random.random() < 0.2:
            with self.attempt("clear", cache.namespace):
                cache.clear()
        else:
            with self.attempt("invalidate", f"{cache.namespace}/{tag}"):
                cache.invalidate(tag)

    def fill(self):
        (cache, key, tag), start = self.place(), now()

        def compute():
            self.journal.note(Operation("fill", key, start, now(), OK, name := self.unique()))
            time.sleep(self.random.uniform(0, 0.05))
            return payload(name, 40)

        try:
            result = cache.get_or_compute_result(key, compute, 7200, [tag])
        except Error as error:
            raise AssertionError("get_or_compute failed its caller") from error
        if result.cached:
            self.journal.note(Operation("get", key, start, now(), OK, name_in(result.value)))

    def hold(self):
        key = f"lock {self.random.randrange(2)}"
        with suppress(LockLost), self.cache.lock(key, ttl=1, wait=0.5) as lease:
            start = now()
            for _ in range(self.random.choice((2, 2, 2, 30))):
                sure_at = now()
                lease.check()
                self.journal.note(Operation("hold", key, start, sure_at, OK, lease.token))
                time.sleep(0.05)

    def once(self):
        policy = self.random.choice(("block", "retry"))
        key = f"{policy} {int(now() / 2) - self.random.randrange(4)}"

        def work():
            self.journal.finish(run := self.journal.begin("run", key, self.unique()))
            time.sleep(self.random.uniform(0, 0.3))
            return run.value

        with self.attempt("once", key) as call:
            call.value = self.cache.run_once(key, work, lease=1, wait=0.3, on_lapse=policy)

    def increment(self):
        with self.attempt("increment", key := str(self.generation())) as call:
            call.value = self.cache.increment(key)

    def reward(self):
        """The README's line, for a new key or for one that a fault may have cut short. Some runs also end badly."""
        age = self.random.choice((0, self.random.randrange(_KEY_SECONDS * _REWARDS_A_SECOND)))
        cache, user = self.cache, str(int(now() * _REWARDS_A_SECOND) - age)
        key, credits = f"reward:{user}", f"credits:{user}"
        failure = self.random.choice((None, None, ZeroDivisionError, TimeoutError))
        options = self.random.choice(({}, {"lease": 1}, {"lease": 1, "on_lapse": "retry"}))

        def grant():
            cache.increment(credits, by=REWARD)
            time.sleep(self.random.uniform(0, 0.2))
            raise failure

        try:
            with suppress(ZeroDivisionError, TimeoutError):
                start, work = now(), grant if failure else lambda: cache.increment(credits, by=REWARD)
                result = cache.run_once(key, work, **options)
                self.journal.note(Operation("reward", user, start, now(), OK, result))
        except Blocked:
            cache.idempotency.resolve(key, release=True)
        start, count = now(), cache.counters.get(credits).count
        self.journal.note(Operation("credits", user, start, now(), OK, count))

    def read_file(self):
        path, start = self.random.choice(list(FILMS)), now()
        with self.cache.files.open(path) as file:
            file.seek(offset := self.random.randrange(file.size))
            is_right = file.read(300_000) == FILMS[path][offset : offset + 300_000]
        self.journal.note(Operation("file", path, start, now(), OK, path if is_right else GARBAGE))

    def changing_path(self):
        return f"files/{self.generation()}/{self.random.randrange(2)}"

    def change_file(self):
        """Replace a file by one of the same size and date, or remove it. The change counts once it is published."""
        path, name, removes = self.changing_path(), self.unique(), self.random.random() < 0.2
        change = self.journal.begin("delete" if removes else "set", path, None if removes else name)
        if removes:
            (self.origin / path).unlink(missing_ok=True)
        else:
            (draft := self.origin / name).write_bytes(payload(name, 300_000 - len(name)))
            os.utime(draft, (1e9, 1e9))
            (self.origin / path).parent.mkdir(parents=True, exist_ok=True)
            draft.replace(self.origin / path)
        self.cache.events.publish("content_deleted" if removes else "content_added", path)
        self.journal.finish(change)

    def read_changing_file(self):
        """In several calls. A copy that is marked stale may be old, but must still be one version."""
        path, start = self.changing_path(), now()
        with suppress(NotFound), self.cache.files.open(path) as file:
            name = name_in(file.read(1000) + file.read())
            self.journal.note(Operation("file" if file.stale else "get", path, start, now(), OK, name))

    def play(self):
        path = self.random.choice(list(FILMS))
        with self.cache.files.stream(path, self.unique(), wait=0.5) as stream, suppress(OSError, HTTPException):
            start = now()
            for _ in range(self.random.choice((3, 3, 12))):
                asked = now()
                if (response := fetch(stream.url, {"Range": "bytes=0-99"})).status != 206:
                    break
                seen = Operation(
                    "file", path, asked, now(), OK, path if response.body == FILMS[path][:100] else GARBAGE
                )
                self.journal.note(Operation("play", path, start, asked, OK), seen)
                time.sleep(0.15)

    def probe(self, kind):
        """For the times without service: a key that this host holds, one that it lacks, and a write that all hear."""
        cache, start = self.caches["probes"], now()
        if kind == "write":
            cache.invalidate("everybody")
        elif kind == "read":
            cache.get(self.unique())
        elif cache.get(self.host) is None:
            cache.set(self.host, 1, 7200)
        self.journal.note(Operation("probe", kind, start, now(), OK))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    Worker(*sys.argv[1:]).run()
