"""Two fleets, with 10,000 and with 100,000 small files on a full SSD, which take turns."""

import os
import random
import statistics
import time
from contextlib import closing

from tests.benchmarks.media import SERVER, leases_lost, p50_and_p99
from tests.benchmarks.report import Score, table
from tests.support.fleet import Fleet
from warmside.v1.files_pb2 import FileInfo
from warmside_server.origin.adapter import FileStat
from warmside_sidecar.disk import file_index
from warmside_sidecar.disk.cached_file import CachedFile
from warmside_sidecar.disk.index import DiskIndex

COUNTS = 10_000, 100_000
CALLS = 300
CONTENTS = [random.Random(number).randbytes(2000) for number in range(1009)]


def path_of(number):
    return f"{number % 100}/{number}"


def content_of(number):
    return CONTENTS[number % len(CONTENTS)]


class Site:
    def __init__(self, fleet, count):
        self.count = count
        self.server = fleet.server(**SERVER)
        # As many files have been deleted as there are left, and a new host has to catch up on them all.
        fleet.sql("INSERT INTO warmside.purges SELECT 'gone/' || n, n FROM generate_series(1, $1::int) AS n", count)
        fleet.sql("UPDATE warmside.fleet SET purges = $1", count)
        fill_origin(fleet.origin, count + CALLS)
        budget = fill_ssd(fleet.folder / "disk", fleet.origin, count)
        self.sidecar = fleet.sidecar(self.server, disk_dir=fleet.folder / "disk", disk=budget)
        self.cache = self.sidecar.client(timeout=60)
        self.new = iter(range(count, count + CALLS))
        # No file comes up twice, or the smaller site would gain by what is remembered. The oldest will be evicted.
        self.held = iter(random.Random(1).sample(range(2 * CALLS, count), 3 * CALLS))

    def hit(self):
        number = next(self.held)
        with self.cache.files.open(path_of(number)) as file:
            assert (file.read(), list(file.sources)) == (content_of(number), ["disk"])

    def write(self):
        number = next(self.new)
        [copy] = self.cache.files.warm(path_of(number))
        assert copy.cached_bytes == len(content_of(number))

    def invalidate(self):
        self.cache.events.publish("content_deleted", path := path_of(next(self.held)))
        assert self.cache.files.stat(path).source == "origin"

    def evict(self):
        [copy] = self.cache.files.evict(path := path_of(next(self.held)))
        assert copy.path == path

    def catch_up(self):
        assert self.cache.files.url(path_of(0))

    def list_copies(self):
        assert len(self.cache.files.locate()) == self.cache.files.stats().files_on_disk > self.count - 3 * CALLS

    def restart(self):
        self.sidecar.child.stop()
        self.sidecar.start()
        with self.cache.files.open(path_of(self.count)) as file:
            assert (file.read(), list(file.sources)) == (content_of(self.count), ["disk"])


def fill_origin(origin, count):
    """Most are hard links, which are quicker to make."""
    for folder in range(100):
        (origin / str(folder)).mkdir()
    for number in range(count):
        if number < len(CONTENTS):
            (origin / path_of(number)).write_bytes(content_of(number))
        else:
            os.link(f"{origin}/{path_of(number % len(CONTENTS))}", f"{origin}/{path_of(number)}")


def fill_ssd(folder, origin, count):
    """As a sidecar would, but in one transaction. Returns a budget that this fills."""
    folder.mkdir(0o700)
    originals = [describe(origin / path_of(number)) for number in range(len(CONTENTS))]
    with closing(DiskIndex(folder, 1 << 40, 0, {})) as index:
        index.run("PRAGMA cache_size = 20000")
        with index.transaction():
            for number in range(count):
                file, content = originals[number % len(CONTENTS)], content_of(number)
                file.path = file.identity = path_of(number)
                indexed = file_index.enter(index, file)
                cached = CachedFile(indexed, index.file_of(indexed.item), None)
                copy = os.open(cached.path, os.O_WRONLY | os.O_CREAT, 0o600)
                os.write(copy, content)
                os.close(copy)
                file_index.publish(index, cached.item, 0, cached.digest(0, content))
        return int(index.used_bytes / 0.95) + 32768


def describe(path):
    status = path.stat()
    facts = FileStat(status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino)
    file = FileInfo(size=facts.size, version=facts.version)
    file.modify_time.FromNanoseconds(facts.modified_ns)
    return file


def in_turns(sites, work, calls):
    """The seconds of each call, for each site."""
    waits = [[] for _ in sites]
    turns = list(zip(sites, waits, strict=True))
    for _ in range(calls):
        turns.reverse()  # Whoever goes second meets the other's work in the background.
        for site, own in turns:
            began = time.perf_counter()
            work(site)
            own.append(time.perf_counter() - began)
    return waits


def run(fleet):
    sites = [Site(fleet, COUNTS[0]), Site(fleet.stack.enter_context(Fleet(fleet.postgres)), COUNTS[1])]
    columns = [f"{count:,} files" for count in COUNTS]

    def once(name, work):
        return name, *(f"{seconds:.2f} s" for [seconds] in in_turns(sites, work, 1))

    chores = [once("A new host's first URL, after as many deletions", Site.catch_up)]
    rows = []
    for name, work in {
        "a hit": Site.hit,
        "a copy to the full SSD": Site.write,
        "`content_deleted`, and a `stat`": Site.invalidate,
        "`files.evict`": Site.evict,
    }.items():
        few, many = in_turns(sites, work, CALLS)
        ratio = statistics.median(many) / statistics.median(few)
        rows.append((name, p50_and_p99(few), p50_and_p99(many), f"{ratio:.2f}"))
        yield Score(f"From 10,000 to 100,000 files: {name}", ratio, at_most=1.5)
    assert all(site.sidecar.metric("warmside_evictions_total") > 0.9 * CALLS for site in sites)
    yield table(("p50, p99 (ms)", *columns, "Ratio of medians"), rows)

    chores.append(once("Listing all copies", Site.list_copies))
    lost = [leases_lost(site.sidecar) + leases_lost(site.server) for site in sites]
    chores.append(once("From a stop to the next hit", Site.restart))
    yield table(("Housekeeping", *columns), [*chores, ("Leases lost", *map(str, lost))])
