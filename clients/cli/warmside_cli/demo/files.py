"""The demo's part about files and slots."""

import hashlib
import os
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

from warmside import Client, Error, FileInfo, InvalidArgument
from warmside.wire.limits import MIB, check_path
from warmside_cli.console.output import printable
from warmside_cli.console.units import format_size
from warmside_cli.demo.steps import step, timed
from warmside_cli.demo.two_hosts import SLOTS

_MAX_FILES = 200
_MAX_BYTES = 256 * MIB
_MAX_FILE_BYTES = 2048 * MIB
_MAX_READ_BYTES = 64 * MIB
_COLD_SECONDS = 3
_SKIPPED_FOLDERS = ("__pycache__", "site-packages", ".git")
_COPY_SECONDS = 20


def choose_files(origin: Path) -> list[str]:
    if not origin.is_dir():
        raise InvalidArgument(f"{origin} is not a folder")
    paths: list[str] = []
    room = _MAX_BYTES
    for path in _walk(origin):
        with suppress(InvalidArgument, OSError):
            if (
                path.is_file()
                and not path.is_symlink()
                and os.access(path, os.R_OK)
                and 0 < path.stat().st_size <= _MAX_FILE_BYTES
            ):
                paths.append(check_path(path.relative_to(origin).as_posix()))
                room -= path.stat().st_size
        if len(paths) == _MAX_FILES or room <= 0:
            break
    if not paths:
        raise InvalidArgument(f"{origin} holds no readable file of 1 byte to 2 GiB")
    return paths


def _walk(origin: Path) -> Iterator[Path]:
    for parent, folders, names in os.walk(origin):
        folders[:] = sorted(name for name in folders if name not in _SKIPPED_FOLDERS)
        yield from (Path(parent, name) for name in sorted(names))


def show_files(host: Client, origin: Path, paths: list[str]) -> None:
    cold = _read_files(host, "cold", paths, _COLD_SECONDS)
    step("A warms them", "origin", timed(lambda: [host.files.warm(path) for path in cold])[1])
    warm = _read_files(host, "again", list(cold), float("inf"))
    for path, digest in cold.items():
        with open(origin / path, "rb") as file:
            if not digest == warm[path] == hashlib.sha256(file.read(_MAX_READ_BYTES)).digest():
                raise Error(f"{path!r} differs from the original; was it changed during the demo?")
    print("  Both reads of every file have the SHA-256 of the original.")


def _read_files(host: Client, how: str, paths: list[str], max_seconds: float) -> dict[str, bytes]:
    digests: dict[str, bytes] = {}
    sources: Counter[str] = Counter()
    seconds, size = 0.0, 0
    for path in paths:
        started = time.perf_counter()
        with host.files.open(path) as file:
            data = file.read(_MAX_READ_BYTES)
        seconds += time.perf_counter() - started
        digests[path], size = hashlib.sha256(data).digest(), size + len(data)
        sources += file.sources
        if seconds > max_seconds:
            break
    count = f"{len(digests)} file{'s' * (len(digests) != 1)}"
    step(f"A reads {count} ({format_size(size)}) {how}", "+".join(sorted(sources)), seconds)
    return digests


def show_promotion(host: Client, path: str) -> None:
    with host.events.subscribe(["hot_content_detected"]) as promotions:
        while not _view(host, path).hot:
            pass
        if not next(promotions).details["copy_started"]:
            raise Error(f"{path!r} could not be copied to the SSD")
    started = time.perf_counter()
    while host.files.stat(path).source != "disk":
        if time.perf_counter() > started + _COPY_SECONDS:
            raise Error(f"{path!r} was not copied to the SSD within {_COPY_SECONDS} s")
    step("it is hot, and is copied in the background", "origin", time.perf_counter() - started)
    _view(host, path)


def _view(host: Client, path: str) -> FileInfo:
    started = time.perf_counter()
    with host.files.open(path) as file:
        file.read(MIB)
    step(
        f"view {file.info.views} of {printable(path):.30}",
        "+".join(sorted(file.sources)),
        time.perf_counter() - started,
    )
    return file.info


def show_slots(a: Client, b: Client, path: str) -> None:
    with ExitStack() as streams:
        for number in range(1, SLOTS + 1):
            stream, seconds = timed(partial(a.files.stream, path, user=f"viewer {number}"))
            streams.enter_context(stream)
            step(f"viewer {number} plays on A", stream.info.source, seconds)
        slot, seconds = timed(partial(b.acquire_slot, "latecomer"))
        step(f"a latecomer on B is queued at position {slot.position}", "postgres", seconds)
        seconds = timed(stream.close)[1]
        slot = b.renew_slot("latecomer")
        if not slot.granted:
            raise Error("the latecomer did not get the slot that came free")
        step(f"viewer {SLOTS} stops, and the latecomer has a slot", "postgres", seconds)
        b.release_slot("latecomer")
