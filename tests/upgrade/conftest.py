"""`make test-upgrade` installs the last release into build/released, and runs these tests."""

from contextlib import ExitStack

import pytest

from tests.support.command import ROOT, output, run
from tests.support.engines import Yard
from tests.support.fleet import Fleet


@pytest.fixture(scope="session")
def released():
    """The Python that has the last release."""
    python = ROOT / "build/released/bin/python"
    home = output(run(python, "-c", "import warmside; print(warmside.__file__)", cwd=ROOT))
    assert home.startswith(str(ROOT / "build/released")), "it would run the present code"
    return python


@pytest.fixture
def fleet():
    with ExitStack() as stack:
        yield stack.enter_context(Fleet(Yard(stack).postgres()))
