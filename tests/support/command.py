"""Running the installed commands."""

import json
import os
import subprocess
import sysconfig
from pathlib import Path

from tests.support import prefork
from tests.support.waiting import background

SCRIPTS = Path(sysconfig.get_path("scripts"))
ROOT = Path(__file__).parents[2]
_SECONDS = 250 if "COVERAGE_PROCESS_START" in os.environ else 100  # Tracing slows every process.


def run(*command, stdin=b"", env=None, cwd=None, seconds=_SECONDS):
    arguments, environment = list(map(str, command)), _environment(env)
    return subprocess.run(arguments, input=stdin, capture_output=True, env=environment, cwd=cwd, timeout=seconds)


def warmside(*arguments, **options):
    if prefork.enabled and all(name.startswith("WARMSIDE_") for name in options.get("env") or ()):
        return _run_forked(list(map(str, arguments)), **options)
    return run(SCRIPTS / "warmside", *arguments, **options)


def _run_forked(arguments, stdin=b"", env=None, cwd=None):
    (its_input, our_input), (our_output, its_output), (our_errors, its_errors) = (prefork.pipe() for _ in range(3))
    process = prefork.Forked(arguments, _environment(env), cwd or Path.cwd(), its_input, its_output, its_errors)

    def write():
        with our_input:
            our_input.write(stdin)

    background(write)
    printed = [background(file.read) for file in (our_output, our_errors)]
    with our_output, our_errors:
        try:
            return subprocess.CompletedProcess(arguments, process.wait(_SECONDS), *(each.result() for each in printed))
        finally:
            process.kill()


def _environment(changes):
    return os.environ | {name: str(value) for name, value in (changes or {}).items()}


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
