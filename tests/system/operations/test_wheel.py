"""The installed package: the demo from a wheel, and a missing extra."""

import os
import re
import sys
import zipfile

import pytest

from tests.support.command import ROOT, complaint, output, run, warmside


@pytest.mark.long
def test_the_demo_runs_from_a_wheel_on_the_users_own_files(tmp_path):
    output(run(sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=ROOT))
    [wheel] = tmp_path.glob("*.whl")
    zipfile.ZipFile(wheel).extractall(tmp_path / "installed")
    options = {"env": {"PYTHONPATH": tmp_path / "installed"}, "cwd": tmp_path}
    location = output(run(sys.executable, "-c", "import warmside_server as s; print(s.__file__)", **options))
    assert location.startswith(str(tmp_path))
    assert (tmp_path / "installed/warmside_protos/buf.gen.yaml").exists()
    output(warmside("protos", "contract", **options))
    assert (tmp_path / "contract/warmside/v1/values.proto").exists()

    files = tmp_path / "내 파일"
    (files / "deep").mkdir(parents=True)
    assert "no readable file" in complaint(warmside("demo", files), 2)
    (files / "deep/100% #1.bin").write_bytes(os.urandom(3 << 20))
    (files / "note.txt").write_text("hello")
    (files / "dangling").symlink_to("nowhere")
    (files / os.fsdecode(b"\xff")).write_text("not a UTF-8 name")
    printed = output(warmside("demo", "내 파일", **options))
    assert "1 computes, 99 get its result" in printed
    assert "Saved: 100 computations" in printed
    for step in (
        "2 files .* cold +origin",
        "2 files .* again +disk",
        "view 4 of .* +origin",
        "view 5 of .*",  # It starts the copy, which may overtake its own read.
        "view 6 of .* +disk",
        "position 1 +postgres",
        "has a slot +postgres",
        "B reads 120 +redis",
        "B reads 120 +memory",
    ):
        assert re.search(step + r" +[\d.]+ (s|ms|µs)", printed)


@pytest.mark.parametrize(("command", "extra"), [("server", "server"), ("sidecar", "sidecar"), ("up", "all")])
def test_a_command_names_the_extra_that_it_lacks(command, extra):
    program = "import sys; sys.modules['uvloop'] = None; from warmside_cli.main import main; main()"
    assert f"warmside[{extra}]" in complaint(run(sys.executable, "-c", program, command), 2)
