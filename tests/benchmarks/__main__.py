"""`make bench`: Warmside beside its peers, in one run. docs/benchmarks.md has the method, and gets the figures."""

import argparse
import importlib
import os
import platform
import sys
import tempfile
import time
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path

import grpc
import psutil
import pytest

from tests.benchmarks import chart, page
from tests.benchmarks.report import Score, table_of
from tests.benchmarks.timing import Timings
from tests.support.fleet import Fleet
from warmside_cli.local.engines import Postgres

MAIN = (
    "hits",
    "languages",
    "calls",
    "everyday",
    "throughput",
    "release",
    "overload",
    "hit_ratio",
    "replay",
    "ssd",
    "hls",
    "cold",
    "memory",
    "start",
)
GROWTH = ("growth", "file_growth")
ON_REQUEST = ("streams", "zipf", "ledger", "scale")


def parse_arguments():
    parser = argparse.ArgumentParser(prog="make bench ARGS=", description=__doc__)
    parts = (*MAIN, *GROWTH, *ON_REQUEST)
    parser.add_argument("parts", nargs="*", help=f"run only these, and leave the docs alone: {', '.join(parts)}")
    parser.add_argument("--growth", action="store_true", help="run the parts that fill large caches")
    parser.add_argument("--trace", action="append", type=Path, help="a file of big-endian int32 keys, plain or in xz")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.parts if name not in parts]:
        parser.error(f"there is no part {unknown[0]!r}; there are {', '.join(parts)}")
    if missing := [path for path in arguments.trace or () if not path.is_file()]:
        parser.error(f"there is no file {missing[0]}")
    return arguments


def run_part(name, postgres):
    """Its tables and scores, or None if it lacks a program or its data."""
    began = time.monotonic()
    try:
        with redirect_stdout(StringIO()), Fleet(postgres) as fleet:
            found = list(importlib.import_module(f"tests.benchmarks.parts.{name}").run(fleet))
    except pytest.skip.Exception as missing:
        print(f"\nSkipped {name}: {missing}", flush=True)
        return None
    print(f"\n{name}, {time.monotonic() - began:.0f} s\n\n{tables_in(found)}", flush=True)
    return found


def tables_in(found):
    return "\n\n".join(str(each) for each in found if not isinstance(each, Score))


def stolen_since(before):
    """The share of processor time that a hypervisor withheld."""
    spent = {name: seconds - getattr(before, name) for name, seconds in psutil.cpu_times()._asdict().items()}
    return spent["steal"] / (sum(spent.values()) - spent["idle"] - spent["iowait"])


def main():
    arguments = parse_arguments()
    if arguments.trace:
        os.environ["BENCH_TRACES"] = os.pathsep.join(map(str, arguments.trace))
    machine = (
        f"{os.cpu_count()} {platform.machine()} cores, Python {platform.python_version()}, grpcio {grpc.__version__}"
    )
    before = psutil.cpu_times()
    names = arguments.parts or (GROWTH if arguments.growth else MAIN)
    with tempfile.TemporaryDirectory(prefix="warmside-") as folder:
        postgres = Postgres(Path(folder, "postgres"))
        postgres.start()
        try:
            results = {name: run_part(name, postgres) for name in names}
        finally:
            postgres.stop()
    everything = [each for found in results.values() for each in found or ()]
    scores = table_of(each for each in everything if isinstance(each, Score))
    run = f"One run on {machine}. Other guests took {stolen_since(before):.0%} of its processor time."
    print(f"\n{run}\n\n{scores}")
    if not arguments.parts:
        blocks = {name: tables_in(found) if found else "Skipped in this run." for name, found in results.items()}
        page.write(blocks | {"growth_run" if arguments.growth else "run": run})
        if timings := [each for each in everything if isinstance(each, Timings)]:
            page.CHART.write_text(chart.draw(timings))
        print(f"\nWritten to {page.PAGE}", file=sys.stderr)


if __name__ == "__main__":
    main()
