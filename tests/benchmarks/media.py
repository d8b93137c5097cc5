"""Files: from SSD beside nginx, cold beside a plain SMB loop, many streams at once, and a Zipf workload."""

import itertools
import os
import random
import re
import statistics
import subprocess
import time
from contextlib import suppress
from functools import partial

import psutil
import smbclient
from xxhash import xxh3_64

from tests.benchmarks.report import table
from tests.support.samba import PASSWORD, Samba, program
from tests.support.waiting import background
from tests.support.web import fetch, opened
from warmside.hosting.process import keep_large_buffers
from warmside_cli.local.child import Child, free_port

MIB = 1 << 20
FILE_BYTES = 512 * MIB
SERVER = {"lease": 3, "version_check": "10s"}
ROUNDS = 5

NGINX = """daemon off; master_process off; pid {folder}/nginx.pid; events {{}}
http {{
    access_log off; sendfile on; tcp_nopush on; keepalive_requests 1000000;
    client_body_temp_path {folder}; proxy_temp_path {folder}; fastcgi_temp_path {folder};
    uwsgi_temp_path {folder}; scgi_temp_path {folder};
    server {{ listen 127.0.0.1:{port}; root {root}; }}
}}"""

RANGES = """request = function()
    local start = math.random(0, {count} - 1) * {size}
    return wrk.format(nil, nil, {{Range = string.format("bytes=%d-%d", start, start + {size} - 1)}})
end"""


def make_film(fleet):
    content = random.Random(1).randbytes(64 * MIB + 1) * 8
    (fleet.origin / "film").write_bytes(content := content[:FILE_BYTES])
    return content


def ssd(fleet):
    nginx, wrk, content = program("nginx"), program("wrk"), make_film(fleet)
    cache = fleet.sidecar(fleet.server(**SERVER)).client()
    cache.files.warm("film")
    port, settings = free_port(), fleet.folder / "nginx.conf"
    settings.write_text(NGINX.format(folder=fleet.folder, port=port, root=fleet.origin))
    peer = Child("nginx", [nginx, "-e", "stderr", "-c", settings], fleet.folder / "nginx.txt")
    fleet.stack.callback(peer.kill)
    urls = {"Warmside": cache.files.url("film"), "nginx": f"http://127.0.0.1:{port}/film"}
    peer.wait_until(partial(_answers, urls["nginx"]))
    os.sync()

    rows = []
    for size, label, target in ((4 * MIB, "4 MiB", "0.8 or more, and 500 MB/s"), (65536, "64 KiB", "")):
        script = fleet.folder / "ranges.lua"
        script.write_text(RANGES.format(count=FILE_BYTES // size, size=size))
        rates = {name: [] for name in urls}
        for start, (name, url) in itertools.product(range(0, ROUNDS * size, size), urls.items()):
            assert fetch(url, {"Range": f"bytes={start}-{start + size - 1}"}).body == content[start : start + size]
            report = subprocess.check_output([wrk, "-t1", "-c4", "-d2s", "-s", script, url], text=True)
            assert not re.search("Non-2xx|Socket errors", report), report
            rates[name].append(float(re.search(r"Requests/sec:\s*([\d.]+)", report)[1]) * size / 1e6)
        ours, theirs = map(statistics.median, rates.values())
        rows.append((f"Ranges of {label}", f"{ours:,.0f} MB/s", f"{theirs:,.0f} MB/s", f"{ours / theirs:.2f}", target))
    waits = zip(
        *([_first_byte(url, start) for url in urls.values()] for start in range(0, FILE_BYTES, MIB)), strict=True
    )
    ours, theirs = (statistics.quantiles(times, n=100) for times in waits)
    shown = (f"{times[49]:.2f}, {times[98]:.2f} ms" for times in (ours, theirs))
    rows.append(("First byte: p50, p99", *shown, "", "under 5 ms"))
    assert cache.files.stats().bytes_from_origin == 0
    yield table(("From SSD over HTTP", "Warmside", "nginx", "Ratio", "Target"), rows)


def _answers(url):
    with suppress(OSError):
        return fetch(url, method="HEAD")


def _first_byte(url, start):
    """Milliseconds from before connecting to the first byte of the body."""
    began = time.perf_counter()
    with opened(url, {"Range": f"bytes={start}-"}) as response:
        response.read(1)
        return 1000 * (time.perf_counter() - began)


def cold(fleet):
    expected = xxh3_64(make_film(fleet)).digest()
    samba = Samba(fleet.folder / "samba", fleet.origin).start()
    fleet.stack.callback(samba.stop)
    fleet.stack.callback(smbclient.reset_connection_cache)
    cache = fleet.sidecar(fleet.server(origin=samba.url(), **SERVER)).client()
    keep_large_buffers()  # As the services do. Without it, the plain loop runs at half its speed in some runs.
    login = {"username": samba.user, "password": PASSWORD, "port": samba.port}
    readers = {
        "A plain smbprotocol loop": lambda name: smbclient.open_file(
            rf"\\127.0.0.1\media\{name}", "rb", buffering=0, share_access="rwd", **login
        ),
        "`files.open`": cache.files.open,
        "HTTP": lambda name: opened(cache.files.url(name)),
    }
    rates = {name: [] for name in readers}
    os.sync()
    for number, (name, open_file) in enumerate(ROUNDS * list(readers.items())):
        os.link(fleet.origin / "film", fleet.origin / f"cold-{number}")  # A name that no cache has seen.
        began, digest = time.perf_counter(), xxh3_64()
        with open_file(f"cold-{number}") as file:
            while data := file.read(MIB):
                digest.update(data)
        rates[name].append(FILE_BYTES / 1e6 / (time.perf_counter() - began))
        assert digest.digest() == expected
    assert cache.files.stats().origin_bytes_read >= 2 * ROUNDS * FILE_BYTES
    plain, *ours = map(statistics.median, rates.values())
    rows = [
        (name, f"{rate:,.0f} MB/s", f"{rate / plain:.2f}", "0.7 or more")
        for name, rate in zip(list(rates)[1:], ours, strict=True)
    ]
    yield table(
        ("Cold from Samba, in 1 MiB reads", "Rate", "Ratio", "Target"),
        [(next(iter(rates)), f"{plain:,.0f} MB/s", "", ""), *rows],
    )


def streams(fleet):
    content = make_film(fleet)
    server, rows = fleet.server(hot_views=10**6, **SERVER), []
    for where, how in itertools.product(("origin", "SSD"), ("HTTP", "HTTP, pausing", "`files.open`")):
        sidecar = fleet.sidecar(server)
        cache, process = sidecar.client(timeout=60), psutil.Process(sidecar.child.process.pid)
        if where == "SSD":
            cache.files.warm("film")
        before = peak = process.memory_info().rss
        ends = time.monotonic() + 5
        viewers = [background(_view, cache, content, number, how, ends) for number in range(100)]
        while not all(viewer.done() for viewer in viewers):
            peak = max(peak, process.memory_info().rss)
            time.sleep(0.02)
        served = sum(viewer.result() for viewer in viewers)
        lapses = sidecar.child.output().count("no Link")
        rows.append(
            (f"From the {where}, by {how}", f"{served / 1e6:,.0f} MB", f"{(peak - before) / 1e6:.0f} MB", str(lapses))
        )
        sidecar.child.stop()
    yield table(("100 streams for 5 s", "Read", "Added to the sidecar (target: under 200 MB)", "Leases lost"), rows)


def _view(cache, content, number, how, ends):
    start = position = number * 4 * MIB
    with cache.files.stream("film", user=f"viewer {number}", wait=30) as stream:
        over_http = how.startswith("HTTP")
        with opened(stream.url, {"Range": f"bytes={start}-"}) if over_http else cache.files.open("film") as file:
            if not over_http:
                file.seek(start)
            while position == start or (time.monotonic() < ends and position < FILE_BYTES):
                data = file.read(MIB)
                assert content.startswith(data, position)
                position += len(data)
                if "pausing" in how:
                    time.sleep(max(0, ends - time.monotonic()))
    return position - start


def zipf(fleet, files=400, size=256 * 1024, views=5000):
    server, rows = fleet.server(**SERVER), []
    for exponent in (0.8, 1.0, 1.2):
        (folder := fleet.origin / str(exponent)).mkdir()
        for rank in range(files):
            (folder / str(rank)).write_bytes(rank.to_bytes(4, "big") * (size // 4))
        sidecar = fleet.sidecar(server, disk=files * size // 3)
        cache, hits = sidecar.client(), []
        for rank in random.Random(1).choices(range(files), [(rank + 1) ** -exponent for rank in range(files)], k=views):
            with cache.files.open(f"{exponent}/{rank}") as file:
                assert file.read() == rank.to_bytes(4, "big") * (size // 4)
                hits.append(file.info.source == "disk")
        rows.append((str(exponent), *(f"{100 * statistics.mean(part):.1f}%" for part in (hits, hits[views // 2 :]))))
        sidecar.child.stop()
    yield table(("Zipf exponent", "SSD hit rate from a cold start", "In the second half (target: above 80%)"), rows)
