"""Spin checks every order of events in the model of grace, and must find a fault when a condition is taken out."""

import re
from pathlib import Path

import pytest

from tests.support.command import output, run
from tests.support.samba import program

MODEL = Path(__file__).with_name("grace.pml")
CONDITIONS = sorted(set(re.findall(r"#ifn?def (NO_\w+)", MODEL.read_text())))
SECONDS = 600

pytestmark = pytest.mark.timeout(SECONDS)


def verify(folder, for_spin, for_compiler):
    output(run(program("spin"), *for_spin, "-a", MODEL, cwd=folder))
    output(run(program("cc"), *for_compiler, "-w", "-DSAFETY", "-o", "pan", "pan.c", cwd=folder))
    return output(run(folder / "pan", "-w23", "-m1000000", cwd=folder, seconds=SECONDS))


def test_no_server_is_removed_while_it_has_a_lease(tmp_path):
    report = verify(tmp_path, [], ["-O1", "-DBFS"])
    assert ("errors: 0" in report, "not completed" in report) == (True, False), report


@pytest.mark.parametrize("condition", CONDITIONS)
def test_each_condition_is_needed(tmp_path, condition):
    """A depth-first search finds a fault sooner."""
    assert "assertion violated" in verify(tmp_path, [f"-D{condition}"], [])
