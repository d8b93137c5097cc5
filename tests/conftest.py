import gc
import os
import signal
from functools import partial

import pytest
from hypothesis import HealthCheck, settings

from tests.support import prefork
from tests.support.releases import import_app

os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # Or each of a thousand processes would compile the product anew.

if "COVERAGE_PROCESS_START" not in os.environ:  # A fork would not count the lines that its imports ran.
    prefork.enable()

# Under nohup, children would ignore the signal too. A handler is not passed on to them.
if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN:
    signal.signal(signal.SIGHUP, lambda number, frame: None)

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # Otherwise every full collection visits all that the tests have imported.


@pytest.fixture(autouse=True)
def no_settings_from_outside(monkeypatch):
    for name in [name for name in os.environ if name.startswith("WARMSIDE_")]:
        monkeypatch.delenv(name)


@pytest.fixture
def release(tmp_path, monkeypatch):
    return partial(import_app, tmp_path, monkeypatch)
