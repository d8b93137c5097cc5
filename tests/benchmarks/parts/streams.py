"""The sidecar's memory and lease under 100 streams at once."""

import itertools
import time

import psutil

from tests.benchmarks.media import MIB, SERVER, leases_lost, make_film, p50_and_p99
from tests.benchmarks.report import Score, table
from tests.support.waiting import background
from tests.support.web import opened

FILE_BYTES = 512 * MIB
VIEWERS = 100
SECONDS = 3


def run(fleet):
    content = make_film(fleet, FILE_BYTES)
    server, rows, added = fleet.server(hot_views=10**6, **SERVER), [], []
    for where, how in itertools.product(("origin", "SSD"), ("HTTP", "HTTP, pausing", "`files.open`")):
        sidecar = fleet.sidecar(server)
        cache, process = sidecar.client(timeout=60), psutil.Process(sidecar.child.process.pid)
        if where == "SSD":
            cache.files.warm("film")
        before = peak = process.memory_info().rss
        ends = time.monotonic() + SECONDS
        viewers = [background(view, cache, content, number, how, ends) for number in range(VIEWERS)]
        while not all(viewer.done() for viewer in viewers):
            peak = max(peak, process.memory_info().rss)
            time.sleep(0.02)
        waits = [wait for viewer in viewers for wait in viewer.result()]
        added.append((peak - before) / 1e6)
        figures = f"{len(waits):,}", p50_and_p99(waits), f"{added[-1]:.0f}", str(leases_lost(sidecar))
        rows.append((f"From the {where}, by {how}", *figures))
        sidecar.child.stop()
    columns = "MiB read", "A read: p50, p99 (ms)", "Added to the sidecar (MB)", "Leases lost"
    yield table((f"{VIEWERS} streams for {SECONDS} s", *columns), rows)
    yield Score(f"Memory that {VIEWERS} streams add to a sidecar", max(added), "MB", at_most=200)


def view(cache, content, number, how, ends):
    """How long each read of 1 MiB took."""
    position, waits = number * 4 * MIB, []
    with cache.files.stream("film", user=f"viewer {number}", wait=30) as stream:
        over_http = how.startswith("HTTP")
        with opened(stream.url, {"Range": f"bytes={position}-"}) if over_http else cache.files.open("film") as file:
            if not over_http:
                file.seek(position)
            while not waits or (time.monotonic() < ends and position < FILE_BYTES):
                asked = time.perf_counter()
                data = file.read(MIB)
                waits.append(time.perf_counter() - asked)
                assert len(data) == MIB
                assert content.startswith(data, position)
                position += MIB
                if "pausing" in how:
                    time.sleep(max(0, ends - time.monotonic()))
    return waits
