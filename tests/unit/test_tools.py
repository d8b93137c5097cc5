"""The checks of the public Python surface can fail."""

import runpy
import shutil

import pytest

from tests.support.command import ROOT

pytestmark = pytest.mark.long

LIBRARY = ROOT / "clients/python"


@pytest.fixture
def changed(tmp_path):
    """Makes a copy of the library with one replacement."""

    def change(file, old, new):
        shutil.copytree(LIBRARY, tmp_path / "library", ignore=shutil.ignore_patterns("__pycache__", "v1"))
        path = tmp_path / "library/warmside" / file
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new))
        return tmp_path / "library"

    return change


def tool(name):
    return runpy.run_path(str(ROOT / "tools" / name))["main"]


@pytest.mark.parametrize(
    ("file", "old", "new", "reported"),
    [
        ("_sync/reads.py", "def get_many(", "def get_all(", "get_many: Public object was removed"),
        (
            "_async/files.py",
            "grace: Seconds = 86400",
            "grace: Seconds = 60",
            "rotate_url_key: Parameter default was changed",
        ),
        ("errors.py", "class LockLost(Conflict)", "class LockLost()", "LockLost: Base class was removed"),
    ],
)
def test_a_breaking_change_is_reported(changed, file, old, new, reported):
    with pytest.raises(SystemExit, match=reported):
        tool("check_api.py")(LIBRARY, changed(file, old, new))


@pytest.mark.parametrize(
    ("old", "new", "reported"),
    [("default: The result for a miss.", "", r"differ in \['default'\]"), ("Returns:", "Note:", "explain its result")],
)
def test_an_incomplete_docstring_is_reported(changed, monkeypatch, old, new, reported):
    monkeypatch.setattr("sys.argv", ["reference.py", "--check"])
    with pytest.raises(SystemExit, match=reported):
        tool("reference.py")(changed("_sync/reads.py", old, new))
