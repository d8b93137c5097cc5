"""`make bench`: Warmside beside its peers, in one run. docs/benchmarks.md explains the rows.

Name some of the parts to run only those.
"""

import importlib
import sys
import tempfile
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path

import pytest

from tests.benchmarks.report import Score, table_of
from tests.support.fleet import Fleet
from warmside_cli.local.engines import Postgres


def main():
    with tempfile.TemporaryDirectory(prefix="warmside-") as folder:
        postgres = Postgres(Path(folder, "postgres"))
        postgres.start()
        try:
            for name in sys.argv[1:]:
                try:
                    with redirect_stdout(StringIO()), Fleet(postgres) as fleet:
                        found = list(importlib.import_module(f"tests.benchmarks.parts.{name}").run(fleet))
                except pytest.skip.Exception as missing:
                    found = [f"Skipped {name}: {missing}"]
                scores = [each for each in found if isinstance(each, Score)]
                print(*(each for each in found if each not in scores), table_of(scores), sep="\n\n", flush=True)
        finally:
            postgres.stop()


if __name__ == "__main__":
    main()
