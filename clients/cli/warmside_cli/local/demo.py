"""`warmside demo`: two hosts on this machine, with every step measured and checked."""

import hashlib
import os
import statistics
import sysconfig
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TypeVar

from warmside import Client, Error, InvalidArgument
from warmside.wire.address import default_run_dir
from warmside.wire.limits import MIB, check_path
from warmside_cli.local.child import interrupted_by_signals
from warmside_cli.local.engines import Postgres, Valkey, check_installed
from warmside_cli.local.service import Service
from warmside_cli.output import printable
from warmside_cli.units import format_size

T = TypeVar("T")

_MOST_FILES = 300
_MOST_BYTES = 256 * MIB
_MOST_BYTES_OF_A_FILE = 64 * MIB
_COLD_SECONDS = 6
_SKIPPED_FOLDERS = ("__pycache__", "site-packages", ".git")
_ANY_PORT = "127.0.0.1:0"
_REPEATS = 10_000


def run(folder: Path | None) -> None:
    check_installed()
    origin = (folder or Path(sysconfig.get_path("stdlib"))).expanduser().absolute()
    paths = _choose_files(origin)
    print("Starting Valkey, Postgres, two servers, and a sidecar each for hosts A and B ...", flush=True)
    started = time.perf_counter()
    with interrupted_by_signals(), _two_hosts(origin) as (a, b):
        _step("ready", "", time.perf_counter() - started)
        print(f"\nFiles from {printable(str(origin))}")
        _show_files(a, origin, paths)
        print("\nA value, written on one host and read at once on the other")
        _show_coherence(a, b)
    print(f"\nDone in {time.perf_counter() - started:.1f} s. Next: warmside up")


def _choose_files(origin: Path) -> list[str]:
    if not origin.is_dir():
        raise InvalidArgument(f"{origin} is not a folder")
    paths: list[str] = []
    room = _MOST_BYTES
    for path in _walk(origin):
        with suppress(InvalidArgument, OSError):
            if path.is_file() and not path.is_symlink() and os.access(path, os.R_OK) and path.stat().st_size:
                paths.append(check_path(path.relative_to(origin).as_posix()))
                room -= min(path.stat().st_size, _MOST_BYTES_OF_A_FILE)
        if len(paths) == _MOST_FILES or room <= 0:
            break
    if not paths:
        raise InvalidArgument(f"{origin} holds no readable file with anything in it")
    return paths


def _walk(origin: Path) -> Iterator[Path]:
    for parent, folders, names in os.walk(origin):
        folders[:] = sorted(name for name in folders if name not in _SKIPPED_FOLDERS)
        yield from (Path(parent, name) for name in sorted(names))


@contextmanager
def _two_hosts(origin: Path) -> Iterator[list[Client]]:
    with ExitStack() as stack:
        data = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="warmside-demo-")))
        run_dirs = Path(
            stack.enter_context(tempfile.TemporaryDirectory("", "warmside-demo-", default_run_dir().parent))
        )
        valkey, postgres = Valkey(data / "valkey"), Postgres(data / "postgres", scratch=True)
        for engine in (valkey, postgres):
            engine.start()
            stack.callback(engine.stop)

        def start_pair(role: str, settings: Callable[[str], Mapping[str, object]]) -> dict[str, Service]:
            pair = {}
            for host in "ab":
                pair[host] = Service(role, {**settings(host), "http": _ANY_PORT}, data / f"{role}-{host}.log")
                stack.callback(pair[host].stop)
            for service in pair.values():
                service.wait_until_ready()
            return pair

        stores = {"redis": valkey.url, "postgres": postgres.url(), "origin": origin}
        servers = start_pair("server", lambda host: {**stores, "listen": _ANY_PORT})
        start_pair(
            "sidecar",
            lambda host: {
                "server": servers[host].addresses["grpc"],
                "run_dir": run_dirs / host,
                "disk_dir": data / f"disk-{host}",
                "memory": "8MiB",
                "disk": "1GB",
            },
        )
        yield [stack.enter_context(Client(run_dirs / host)) for host in "ab"]


def _show_files(host: Client, origin: Path, paths: list[str]) -> None:
    cold = _read_files(host, "cold", paths, _COLD_SECONDS)
    warm = _read_files(host, "again", list(cold), float("inf"))
    for path, digest in cold.items():
        with open(origin / path, "rb") as file:
            if not digest == warm[path] == hashlib.sha256(file.read(_MOST_BYTES_OF_A_FILE)).digest():
                raise Error(f"{path!r} differs from the original; was it changed during the demo?")
    print("  Both reads of every file have the SHA-256 of the original.")


def _read_files(host: Client, how: str, paths: list[str], most_seconds: float) -> dict[str, bytes]:
    digests: dict[str, bytes] = {}
    sources: Counter[str] = Counter()
    seconds, size = 0.0, 0
    for path in paths:
        started = time.perf_counter()
        with host.files.open(path) as file:
            data = file.read(_MOST_BYTES_OF_A_FILE)
        seconds += time.perf_counter() - started
        digests[path], size = hashlib.sha256(data).digest(), size + len(data)
        sources += file.sources
        if seconds > most_seconds:
            break
    count = f"{len(digests)} file{'s' * (len(digests) != 1)}"
    _step(f"A reads {count} ({format_size(size)}) {how}", "+".join(sorted(sources)), seconds)
    return digests


def _show_coherence(a: Client, b: Client) -> None:
    for host in (a, b):
        host.get("nothing")  # Connecting is not part of what is measured.
    for price in (100, 120):
        _step(f"A sets price = {price}", "redis", _timed(partial(a.set, "price", price))[1])
        _read(b, price)
        _read(b, price)
    seconds = statistics.median(_timed(lambda: b.get("price"))[1] for _ in range(_REPEATS))
    _step(f"B reads it {_REPEATS:,} times; the median", _source(b), seconds)
    _step("A deletes it", "redis", _timed(lambda: a.delete("price"))[1])
    _read(b, None)


def _read(host: Client, expected: int | None) -> None:
    entry, seconds = _timed(lambda: host.get_entry("price"))
    value = entry and entry.value
    if value != expected:
        raise Error(f"host B read {value}, but {expected} was written")
    _step(f"B reads {value}" if entry else "B finds nothing", entry.source if entry else "miss", seconds)


def _source(host: Client) -> str:
    entry = host.get_entry("price")
    return entry.source if entry else "miss"


def _timed(work: Callable[[], T]) -> tuple[T, float]:
    started = time.perf_counter()
    return work(), time.perf_counter() - started


def _step(what: str, tier: str, seconds: float) -> None:
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    print(f"  {what:<46}{tier:<12}{seconds * scale:>7.1f} {unit}", flush=True)
