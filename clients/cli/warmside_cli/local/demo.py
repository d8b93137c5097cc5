"""`warmside demo`: two hosts on this machine, with every step measured and checked."""

import hashlib
import os
import secrets
import statistics
import sysconfig
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TypeVar

from warmside import Client, Error, InvalidArgument, Result
from warmside.wire.limits import MIB, check_path
from warmside_cli.local.child import interrupted_by_signals
from warmside_cli.local.engines import check_installed
from warmside_cli.local.two_hosts import two_hosts
from warmside_cli.output import printable
from warmside_cli.units import format_size

T = TypeVar("T")

_MOST_FILES = 300
_MOST_BYTES = 256 * MIB
_MOST_BYTES_OF_A_FILE = 64 * MIB
_COLD_SECONDS = 6
_SKIPPED_FOLDERS = ("__pycache__", "site-packages", ".git")
_REPEATS = 10_000
_CALLERS = 100
_ANSWER_SECONDS = 1


def run(folder: Path | None) -> None:
    check_installed()
    origin = (folder or Path(sysconfig.get_path("stdlib"))).expanduser().absolute()
    paths = _choose_files(origin)
    print("Starting Valkey, Postgres, two servers, and a sidecar each for hosts A and B ...", flush=True)
    started = time.perf_counter()
    with interrupted_by_signals(), two_hosts(origin) as (a, b):
        _step("ready", "", time.perf_counter() - started)
        print(f"\nFiles from {printable(str(origin))}")
        _show_files(a, origin, paths)
        print("\nA value, written on one host and read at once on the other")
        _show_coherence(a, b)
        print(f"\nA stampede: {_CALLERS} callers on both hosts want one answer that takes {_ANSWER_SECONDS} s to make")
        _show_stampede(a, b)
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


def _show_stampede(a: Client, b: Client) -> None:
    runs: list[str] = []

    def stand_in_for_a_model() -> str:
        runs.append(answer := secrets.token_hex())
        time.sleep(_ANSWER_SECONDS)
        return answer

    def ask(caller: int) -> Result[str]:
        return (a, b)[caller % 2].get_or_compute_result("answer", stand_in_for_a_model, cost=0.04)

    with ThreadPoolExecutor(_CALLERS) as callers:
        results, seconds = _timed(lambda: list(callers.map(ask, range(_CALLERS))))
    if {result.value for result in results} != {runs[0]} or len(runs) > 1:
        raise Error(f"the function ran {len(runs)} times, and not once")
    _step(f"{len(runs)} computes, {sum(result.cached for result in results)} get its result", "computed", seconds)
    result, seconds = _timed(partial(ask, 1))
    _step("B asks again", result.source, seconds)
    stats = [host.stats() for host in (a, b)]
    print(
        f"  Saved: {sum(host.computations_saved for host in stats)} computations, "
        f"{sum(host.seconds_saved for host in stats):.0f} s and, at $0.04 each, "
        f"${sum(host.cost_saved for host in stats):.2f}."
    )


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
