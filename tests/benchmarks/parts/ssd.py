"""Ranges of a file from SSD over HTTP, beside nginx."""

import random
import select
import socket
import statistics
import subprocess
import time
from contextlib import ExitStack
from functools import partial
from urllib.parse import urlsplit

from xxhash import xxh3_64, xxh3_64_digest

from tests.benchmarks.media import MIB, SERVER, make_film, p50_and_p99, start_web_server
from tests.benchmarks.report import Score, table
from tests.support.samba import program
from tests.support.web import opened
from warmside_cli.local.child import free_port

FILE_BYTES = 512 * MIB
SIZES = {"4 MiB": 4 * MIB, "64 KiB": 65536}
TARGETS = {"4 MiB, wrk": 1.5, "4 MiB, checked": 1.0, "64 KiB, wrk": 0.8, "64 KiB, checked": 0.3}
CONNECTIONS = 4

NGINX = """daemon off; master_process off; pid {folder}/nginx.pid; events {{}}
http {{
    access_log off; sendfile on; keepalive_requests 1000000;
    client_body_temp_path {folder}; proxy_temp_path {folder}; fastcgi_temp_path {folder};
    uwsgi_temp_path {folder}; scgi_temp_path {folder};
    server {{ listen 127.0.0.1:{ports[0]}; root {root}; tcp_nopush on; }}
    server {{ listen 127.0.0.1:{ports[1]}; root {root}; tcp_nopush off; }}
}}"""

RANGES = """request = function()
    local start = math.random(0, {count} - 1) * {size}
    return wrk.format(nil, nil, {{Range = string.format("bytes=%d-%d", start, start + {size} - 1)}})
end"""

SUMMARY = """
done = function(run, latency)
    local errors = 0
    for _, count in pairs(run.errors) do errors = errors + count end
    print(errors, run.requests, run.bytes, run.duration, latency:percentile(50), latency:percentile(99))
end"""


def run(fleet):
    content = memoryview(make_film(fleet, FILE_BYTES))
    cache = fleet.sidecar(fleet.server(**SERVER)).client()
    cache.files.warm("film")
    ours, theirs = cache.files.url("film"), start_nginx(fleet, "film")

    rows = []
    for label, size in SIZES.items():
        digests = [xxh3_64_digest(content[start : start + size]) for start in range(0, FILE_BYTES, size)]
        loads = {
            "wrk": (3, partial(ranges_by_wrk, fleet, size)),
            "checked": (5, partial(checked_ranges, digests, size)),
        }
        for name, (rounds, load) in loads.items():
            case = f"{label}, {name}"
            ratio, cells = in_turns(rounds, load, ours, theirs)
            rows.append((case, *cells))
            yield Score(f"SSD over HTTP against nginx, ranges of {case}", ratio, at_least=TARGETS[case])
    waits = [[first_byte(url, content, start) for url in (ours, theirs[0])] for start in range(0, FILE_BYTES, 2 * MIB)]
    rows.append(("First byte", *(f"{p50_and_p99(own)} ms" for own in zip(*waits, strict=True)), ""))
    assert cache.files.stats().bytes_from_origin == 0
    yield table(("From SSD over HTTP: rate; p50, p99", "Warmside", "nginx", "Ratio of rates"), rows)


def in_turns(rounds, load, ours, theirs):
    """The ratio of our median rate to the best of theirs, and the cells of a table's row."""
    turns = [[load(each) for each in (ours, *theirs)] for _ in range(rounds)]
    own, *peers = [list(map(statistics.median, zip(*each, strict=True))) for each in zip(*turns, strict=True)]
    best = max(peers)
    cells = [f"{rate / 1e6:,.0f} MB/s; {p50:.2f}, {p99:.2f} ms" for rate, p50, p99 in (own, best)]
    ratio = own[0] / best[0]
    return ratio, [*cells, f"{ratio:.2f}"]


def start_nginx(fleet, path):
    """The file's URLs with and without `tcp_nopush`. With it, some answers of 64 KiB stall for 40 ms on loopback."""
    ports, settings = (free_port(), free_port()), fleet.folder / "nginx.conf"
    settings.write_text(NGINX.format(folder=fleet.folder, ports=ports, root=fleet.origin))
    urls = [f"http://127.0.0.1:{port}/{path}" for port in ports]
    start_web_server(fleet, "nginx", [program("nginx"), "-e", "stderr", "-c", settings], urls[-1])
    return urls


def ranges_by_wrk(fleet, size, url):
    return by_wrk(fleet, url, RANGES.format(count=FILE_BYTES // size, size=size), size, CONNECTIONS)


def checked_ranges(digests, size, url):
    def ranges():
        while True:
            number = random.randrange(len(digests))
            yield b"%bRange: bytes=%d-%d\r\n\r\n" % (head, number * size, (number + 1) * size - 1), digests[number]

    head = request_head(url)
    return checked(url, [ranges() for _ in range(CONNECTIONS)], size, b"HTTP/1.1 206", seconds=0.3)


def request_head(url):
    parts = urlsplit(url)
    return f"GET {parts.path}?{parts.query} HTTP/1.1\r\nHost: {parts.netloc}\r\n".encode()


def by_wrk(fleet, url, requests, size, connections):
    """Bytes a second, p50 and p99. It checks statuses and the sum of the lengths: to see bodies, wrk copies them."""
    script = fleet.folder / "requests.lua"
    script.write_text(requests + SUMMARY)
    report = subprocess.check_output([program("wrk"), "-t1", f"-c{connections}", "-d1s", "-s", script, url], text=True)
    errors, answers, received, microseconds, p50, p99 = map(float, report.splitlines()[-1].split())
    assert not errors, report
    assert answers * size < received < (answers + connections) * (size + 1024), report
    return answers * size / microseconds * 1e6, p50 / 1000, p99 / 1000


def checked(url, plans, size, status_line, seconds):
    """The same figures, from a load that hashes every byte of every answer.

    Each plan gets a connection, and yields requests with the digests of their answers.
    """
    parts, waits, buffer = urlsplit(url), [], memoryview(bytearray(256 * 1024))
    began = time.perf_counter()

    def viewer(connection, plan):
        """Yields whenever it needs more bytes."""
        while (asked := time.perf_counter()) < began + seconds:
            request, expected = next(plan)
            connection.sendall(request)
            yield True
            received = connection.recv_into(buffer)
            body_start = buffer.obj.index(b"\r\n\r\n", 0, received) + 4
            assert buffer[:12] == status_line
            digest, missing = xxh3_64(buffer[body_start:received]), size - received + body_start
            while missing > 0:
                yield True
                received = connection.recv_into(buffer)
                assert received, "the connection broke"
                digest.update(buffer[:received])
                missing -= received
            assert digest.digest() == expected
            waits.append(time.perf_counter() - asked)

    with ExitStack() as stack:
        sockets = {stack.enter_context(socket.create_connection((parts.hostname, parts.port))): plan for plan in plans}
        viewers = {each: steps for each, plan in sockets.items() if next(steps := viewer(each, plan), False)}
        while viewers:
            readable = select.select(viewers, (), (), 10)[0]
            assert readable, "no answer"
            for connection in readable:
                if not next(viewers[connection], False):
                    del viewers[connection]
    cuts = statistics.quantiles(waits, n=100, method="inclusive")
    return len(waits) * size / (time.perf_counter() - began), 1000 * cuts[49], 1000 * cuts[98]


def first_byte(url, content, start):
    """Seconds from before connecting to the first byte of the body."""
    began = time.perf_counter()
    with opened(url, {"Range": f"bytes={start}-"}) as response:
        assert response.read(1) == content[start : start + 1]
        return time.perf_counter() - began
