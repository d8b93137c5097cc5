"""`make bench`: Warmside beside its peers, in one run. docs/benchmarks.md explains the rows.

Name some of the parts to run only those.
"""

import os
import platform
import sys
import tempfile
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path

import grpc
import pytest

from tests.benchmarks import ledger, media, scale, values
from tests.support.fleet import Fleet
from warmside_cli.local.engines import Postgres

PARTS = {
    "values": values.run,
    "ssd": media.ssd,
    "cold": media.cold,
    "streams": media.streams,
    "zipf": media.zipf,
    "ledger": ledger.run,
    "upload": ledger.upload,
    "scale": scale.run,
}


def main():
    print(
        f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, grpcio {grpc.__version__}"
    )
    with tempfile.TemporaryDirectory(prefix="warmside-") as folder:
        postgres = Postgres(Path(folder, "postgres"))
        postgres.start()
        try:
            for name in sys.argv[1:] or PARTS:
                try:
                    with redirect_stdout(StringIO()), Fleet(postgres) as fleet:
                        tables = list(PARTS[name](fleet))
                except pytest.skip.Exception as missing:
                    tables = [f"Skipped {name}: {missing}"]
                print("", *tables, sep="\n\n", flush=True)
        finally:
            postgres.stop()


main()
