"""Running the installed commands."""

import json
import os
import subprocess
import sysconfig
from pathlib import Path

SCRIPTS = Path(sysconfig.get_path("scripts"))
ROOT = Path(__file__).parents[2]
_SECONDS = 250 if "COVERAGE_PROCESS_START" in os.environ else 100  # Tracing slows every process.


def run(*command, stdin=b"", env=None, cwd=None):
    environment = os.environ | {name: str(value) for name, value in (env or {}).items()}
    arguments = list(map(str, command))
    return subprocess.run(arguments, input=stdin, capture_output=True, env=environment, cwd=cwd, timeout=_SECONDS)


def warmside(*arguments, **options):
    return run(SCRIPTS / "warmside", *arguments, **options)


def output(result):
    assert result.returncode == 0, result.stderr.decode()
    return result.stdout.decode()


def printed_json(result):
    return json.loads(output(result))


def complaint(result, code):
    """The one line that a failure prints."""
    lines = result.stderr.decode().splitlines()
    assert (result.returncode, len(lines)) == (code, 1), lines
    assert lines[0].startswith("warmside: ")
    return lines[0]
