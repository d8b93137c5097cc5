"""`warmside once run`, when its command is cut short or counts."""

import pytest

from tests.support.command import SCRIPTS, complaint, output


@pytest.mark.parametrize(
    ("script", "code"), [("kill -9 $$", 137), ("sh -c 'kill -TERM $$'; exit $?", 143), ("timeout 0.01 sleep 99", 124)]
)
def test_a_command_that_is_killed_or_times_out_blocks_its_key(command, script, code):
    arguments = "once", "run", "k", "--", "sh", "-c", f"echo paid; {script}"
    first = command(*arguments)
    assert (first.returncode, first.stdout) == (code, b"paid\n")
    assert "may have done its work" in complaint(command(*arguments), 4)


def test_the_commands_counters_count_once(a, command, tmp_path):
    script = f"{SCRIPTS / 'warmside'} counter increment n --by=10; test -e {tmp_path}/ok || exit 255"
    assert command("once", "run", "k", "--", "sh", "-c", script).returncode == 255
    (tmp_path / "ok").touch()
    assert (output(command("once", "run", "k", "--", "sh", "-c", script)), a.counters.get("n").count) == ("10\n", 10)
