"""`make test-upgrade` installs each release into build/release-COMMIT, and runs these tests."""

import os
from contextlib import ExitStack

import pytest

from tests.support.command import ROOT, output, run
from tests.support.engines import Yard
from tests.support.fleet import Fleet

RELEASES = os.environ["RELEASES"].split()


def python_of(commit):
    python = ROOT / f"build/release-{commit}/bin/python"
    home = output(run(python, "-c", "import warmside; print(warmside.__file__)", cwd=ROOT))
    assert home.startswith(str(python.parents[1])), "it would run the present code"
    return python


@pytest.fixture(scope="session", params=RELEASES)
def earlier(request):
    """The Python of each release in turn."""
    return python_of(request.param)


@pytest.fixture(scope="session")
def last():
    """The Python of the last release."""
    return python_of(RELEASES[-1])


@pytest.fixture(scope="session")
def last_source():
    return ROOT / f"build/source-{RELEASES[-1]}"


@pytest.fixture
def fleet():
    with ExitStack() as stack:
        yield stack.enter_context(Fleet(Yard(stack).postgres()))
