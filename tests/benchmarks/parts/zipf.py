"""The SSD's hit rate when a few files get most of the views, and a third of them fit."""

import random
import statistics
import time

from tests.benchmarks.media import SERVER, p50_and_p99
from tests.benchmarks.report import table

FILES, FILE_BYTES, VIEWS = 400, 256 * 1024, 5000


def content_of(rank):
    return rank.to_bytes(4, "big") * (FILE_BYTES // 4)


def run(fleet):
    server, rows = fleet.server(**SERVER), []
    for exponent in (0.8, 1.0, 1.2):
        (folder := fleet.origin / str(exponent)).mkdir()
        for rank in range(FILES):
            (folder / str(rank)).write_bytes(content_of(rank))
        sidecar = fleet.sidecar(server, disk=FILES * FILE_BYTES // 3)
        cache, hits, waits = sidecar.client(), [], []
        for rank in random.Random(1).choices(range(FILES), [(rank + 1) ** -exponent for rank in range(FILES)], k=VIEWS):
            asked = time.perf_counter()
            with cache.files.open(f"{exponent}/{rank}") as file:
                data = file.read()
            waits.append(time.perf_counter() - asked)
            assert data == content_of(rank)
            hits.append(file.info.source == "disk")
        rates = (f"{100 * statistics.mean(part):.1f}%" for part in (hits, hits[VIEWS // 2 :]))
        rows.append((str(exponent), *rates, p50_and_p99(waits)))
        sidecar.child.stop()
    columns = "SSD hit rate from a cold start", "In the second half", "A view: p50, p99 (ms)"
    yield table(("Zipf exponent", *columns), rows)
