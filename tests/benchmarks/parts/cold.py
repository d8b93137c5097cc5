"""A file from Samba that no cache has seen, and then again: beside a plain smbprotocol loop, and rclone."""

import os
import statistics
import subprocess
import time
from collections import defaultdict

import psutil
import smbclient
from xxhash import xxh3_64, xxh3_64_digest

from tests.benchmarks.media import MIB, SERVER, make_film, p50_and_p99, start_web_server
from tests.benchmarks.report import Score, table
from tests.support.samba import PASSWORD, Samba, program
from tests.support.web import opened
from warmside_cli.local.child import free_port
from warmside_common.process.lifecycle import keep_large_buffers

FILE_BYTES = 256 * MIB
ROUNDS = 5
MAX_SCRUBBED_BYTES = 8 * MIB
"""After 10 s, the sidecar starts to compare its copy with the origin, so Samba reads a little in a warm turn too."""
PLAIN = "A plain smbprotocol loop"
BY_OPEN = "Warmside by `files.open`"
BY_HTTP = "Warmside by HTTP"


def run(fleet):
    expected = xxh3_64_digest(make_film(fleet, FILE_BYTES))
    unseen = [f"cold-{number}" for number in range(4 * ROUNDS)]
    for name in unseen:
        os.link(fleet.origin / "film", fleet.origin / name)
    samba = start_samba(fleet, "samba")
    # rclone 1.60 breaks off at the unsigned "pending" answers that Samba gives to reads in the background.
    rclones_samba = start_samba(fleet, "samba-for-rclone", "aio read size = 0")
    fleet.stack.callback(smbclient.reset_connection_cache)
    cache = fleet.sidecar(fleet.server(origin=samba.url(), **SERVER)).client()
    rclone = start_rclone(fleet, rclones_samba)
    keep_large_buffers()  # As the services do. Without it, the plain loop runs at half its speed in some runs.
    login = {"username": samba.user, "password": PASSWORD, "port": samba.port}
    caches = {
        BY_OPEN: cache.files.open,
        BY_HTTP: lambda name: opened(cache.files.url(name)),
        "`rclone serve http`": lambda name: opened(f"{rclone}/{name}"),
    }

    def plain(name):
        return smbclient.open_file(rf"\\127.0.0.1\media\{name}", "rb", buffering=0, share_access="rwd", **login)

    turns = []
    for number in range(ROUNDS):
        turns += [((reader, "cold"), open_file, unseen.pop()) for reader, open_file in {PLAIN: plain, **caches}.items()]
        if number % 2 == 0:
            turns += [((reader, "warm"), open_file, "film") for reader, open_file in caches.items()]
    cache.files.warm("film")
    with opened(f"{rclone}/film") as response:
        response.read()

    rates, waits = defaultdict(list), defaultdict(list)
    for case, open_file, name in turns:
        before = read_by(samba, rclones_samba)
        rates[case].append(read_through(open_file, name, expected, waits[case]))
        fetched = read_by(samba, rclones_samba) - before
        is_as_named = fetched >= FILE_BYTES if case[1] == "cold" else fetched < MAX_SCRUBBED_BYTES
        assert is_as_named, f"{case}: Samba read {fetched:,} bytes"
    rate = {case: statistics.median(own) for case, own in rates.items()}
    ratio = {case: own / rate[PLAIN, "cold"] for case, own in rate.items()}
    yield table(
        ("From Samba, in reads of 1 MiB", "MB/s", "Against the plain loop", "A read: p50, p99 (ms)"),
        [
            (", ".join(case), f"{rate[case] / 1e6:,.0f}", f"{ratio[case]:.2f}", p50_and_p99(waits[case]))
            for case in rate
        ],
    )
    for reader, target in {BY_OPEN: 1.0, BY_HTTP: 1.2}.items():
        yield Score(f"Cold SMB read against a plain loop: {reader}", ratio[reader, "cold"], at_least=target)
    against_http = rate[BY_OPEN, "warm"] / rate[BY_HTTP, "warm"]
    yield Score("`files.open`, warm, in reads of 1 MiB, against our HTTP rate", against_http, at_least=1.0)


def start_samba(fleet, name, setting=""):
    samba = Samba(fleet.folder / name, fleet.origin)
    with open(fleet.folder / name / "smb.conf", "a") as settings:
        print(setting, file=settings)
    fleet.stack.callback(samba.start().stop)
    return samba


def start_rclone(fleet, samba):
    rclone, address, settings = program("rclone"), f"127.0.0.1:{free_port()}", fleet.folder / "rclone.conf"
    password = subprocess.check_output([rclone, "--config", settings, "obscure", PASSWORD], text=True)
    settings.write_text(
        f"[nas]\ntype = smb\nhost = 127.0.0.1\nport = {samba.port}\nuser = {samba.user}\npass = {password}"
    )
    command = [rclone, "serve", "http", "nas:media", "--addr", address, "--config", settings]
    command += ["--vfs-cache-mode", "full", "--cache-dir", fleet.folder / "rclone"]
    start_web_server(fleet, "rclone", command, f"http://{address}/film")
    return f"http://{address}"


def read_by(*sambas):
    """Tells whether a cache went to the origin, whatever it says itself."""
    parents = [psutil.Process(samba.child.process.pid) for samba in sambas]
    return sum(child.io_counters().read_chars for parent in parents for child in parent.children())


def read_through(open_file, name, expected, waits):
    """Bytes a second, from before the file is opened."""
    digest = xxh3_64()
    began = asked = time.perf_counter()
    with open_file(name) as file:
        while data := file.read(MIB):
            waits.append(time.perf_counter() - asked)
            digest.update(data)
            asked = time.perf_counter()
    assert digest.digest() == expected
    return FILE_BYTES / (asked - began)
