"""What each release has stored opens whole."""

import signal
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.support.command import output, run
from tests.support.fleet import ANY_PORT

pytestmark = pytest.mark.timeout(300)


def stored_data(python, step, run_dir, folder):
    assert output(run(python, Path(__file__).with_name("stored_data.py"), step, run_dir, folder)) == "passed\n"


@contextmanager
def up(python, folder):
    command = [python, "-P", "-m", "warmside_cli", "up", f"--data-dir={folder}/data", f"--run-dir={folder}/run"]
    command += [f"--origin={folder}/origin", *(f"--{flag}={ANY_PORT}" for flag in ("listen", "http", "sidecar-http"))]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert "ready" in process.stdout.readline()
            yield
        finally:
            process.send_signal(signal.SIGINT)
    assert process.returncode == 0


def test_the_data_folder_of_up(earlier):
    with tempfile.TemporaryDirectory(prefix="warmside-") as name:
        folder = Path(name)
        (folder / "origin").mkdir()
        for python, step in ((earlier, "store"), (sys.executable, "check")):
            with up(python, folder):
                stored_data(python, step, folder / "run", folder)


@pytest.mark.parametrize("ending", ["stop", "kill"])
def test_the_stores_and_the_ssd_of_a_fleet(fleet, earlier, ending):
    fleet.python = earlier
    server = fleet.server(lease=3)
    sidecar = fleet.sidecar(server, memory="64MiB")
    stored_data(earlier, "store", sidecar.address, fleet.folder)
    sidecar.child.stop()
    getattr(server.child, ending)()
    for node in (server, sidecar):
        node.child.log.write_text("")  # A release may log a bug of its own as it stops.
        node.python = sys.executable
        node.start()
    stored_data(sys.executable, "check", sidecar.address, fleet.folder)
