"""How long an import takes in a fresh interpreter, and a second `warmside up` until it is ready."""

import os
import statistics
import subprocess
import sys
import time

from tests.benchmarks.report import Score, table
from tests.support.command import SCRIPTS
from tests.support.fleet import ANY_PORT
from warmside import Client

_IMPORTS = ("import warmside", "from warmside import Client", "import redis", "from warmside import Client; Client()")
_IMPORT_ROUNDS = 9
_STARTS = 3
# An installed package has its bytecode. In a checkout the first round, which is not counted, writes it.
_ENVIRONMENT = {
    name: value for name, value in os.environ.items() if not name.startswith(("WARMSIDE_", "PYTHONDONTWRITEBYTECODE"))
}


def time_import(statement):
    """Milliseconds for the statement, and for the whole process."""
    program = f"import time; started = time.perf_counter(); {statement}; print(time.perf_counter() - started)"
    started = time.perf_counter()
    printed = subprocess.check_output([sys.executable, "-c", program], env=_ENVIRONMENT)
    return 1000 * float(printed), 1000 * (time.perf_counter() - started)


def time_up(folder, number):
    """Seconds until the ready line, and until a set and a get have been answered."""
    command = [SCRIPTS / "warmside", "up", f"--data-dir={folder}/data", f"--run-dir={folder}/run"]
    command += [f"--{flag}={ANY_PORT}" for flag in ("listen", "http", "sidecar-http")]
    started = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=_ENVIRONMENT) as up:
        try:
            assert "ready" in up.stdout.readline()
            ready = time.perf_counter() - started
            with Client(folder / "run") as cache:
                cache.set(f"start:{number}", number)
                assert cache.get(f"start:{number}") == number
                answered = time.perf_counter() - started
                assert not number or cache.get(f"start:{number - 1}") == number - 1
        finally:
            up.terminate()
    assert up.returncode == 0
    return ready, answered


def median_and_worst(times, form):
    return form.format(statistics.median(times)), form.format(max(times))


def run(fleet):
    rounds = [[time_import(statement) for statement in _IMPORTS] for _ in range(1 + _IMPORT_ROUNDS)][1:]
    rows, medians = [], []
    for statement, times in zip(_IMPORTS, zip(*rounds, strict=True), strict=True):
        alone, whole = zip(*times, strict=True)
        medians.append(statistics.median(alone))
        rows.append((f"`{statement}`", *median_and_worst(alone, "{:.1f} ms"), f"{statistics.median(whole):.0f} ms"))
    yield table(("In a fresh interpreter", "Median", "Worst", "Whole process, median"), rows)

    first, *later = (time_up(fleet.folder / "up", number) for number in range(1 + _STARTS))
    ready, answered = zip(*later, strict=True)
    rows = [
        ("The first, to its ready line (once)", f"{first[0]:.2f} s", ""),
        ("A later one, to its ready line", *median_and_worst(ready, "{:.2f} s")),
        ("A later one, to the answers to a set and a get", *median_and_worst(answered, "{:.2f} s")),
    ]
    yield table(("`warmside up`", "Median", "Worst"), rows)

    yield Score("`import warmside`", medians[0], "ms", at_most=150)
    yield Score("`from warmside import Client`, against `import redis`", medians[1] / medians[2], at_most=0.5)
    yield Score("A second `warmside up`, until it is ready", statistics.median(ready), "s", at_most=3)
