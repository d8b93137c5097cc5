"""Users' text is exact in a pipe, and cannot control a terminal."""

import json
import os
import pty
import sys
import tty
from contextlib import suppress

import pytest

from tests.support.command import output
from warmside_cli.main import main

CONTROLS = "\x1b]0;title\x07 \x9b2J \x7f\x08\r\x85\u2028\u2029\u202e"
ESCAPED = r"\x1b]0;title\x07 \x9b2J \x7f\x08\r\x85\u2028\u2029\u202e"
HARMLESS = "노을\u3000👩\u200d💻\ta\r\nb\n"


@pytest.fixture
def on_terminal(site, namespace, monkeypatch):
    """Runs a command, and returns what its terminal received."""
    monkeypatch.setenv("WARMSIDE_ADDRESS", str(site.a.address))
    monkeypatch.setenv("WARMSIDE_NAMESPACE", namespace)
    monkeypatch.setattr("signal.signal", lambda *_: None)  # The handlers are pytest's.

    def run(*arguments):
        ours, theirs = pty.openpty()
        tty.setraw(theirs)
        with open(theirs, "w", encoding="utf-8") as terminal, monkeypatch.context() as patch:
            patch.setattr(sys, "stdout", terminal)
            patch.setattr(sys, "argv", ["warmside", *arguments])
            with pytest.raises(SystemExit):
                main()
        shown = b""
        with suppress(OSError):
            while more := os.read(ours, 4096):
                shown += more
        os.close(ours)
        return shown.decode()

    return run


def test_get_escapes_control_codes_only_on_a_terminal(on_terminal, command, a):
    binary = CONTROLS.encode() + b"\x9b\xff"
    a.set_many({"text": CONTROLS + HARMLESS, "bytes": binary, "json": ["\x9b\u2028"]})
    assert on_terminal("get", "text") == ESCAPED + HARMLESS + "\n"
    assert on_terminal("get", "bytes") == ESCAPED + r"\x9b\xff"
    assert on_terminal("get", "json") == '["\\x9b\\u2028"]\n'
    assert output(command("get", "text")) == CONTROLS + HARMLESS + "\n"
    assert command("get", "bytes").stdout == binary
    assert output(command("get", "json")) == '["\x9b\u2028"]\n'


def test_the_other_commands_escape_them_too(on_terminal, a):
    a.set(CONTROLS, CONTROLS, tags=[CONTROLS])
    for arguments in (("ls",), ("ls", "--json"), ("dump",), ("get", CONTROLS, "--json")):
        shown = on_terminal(*arguments)
        assert ("title" in shown, shown.removesuffix("\n").isprintable()) == (True, True), shown
    for _ in ("run", "replayed"):
        assert on_terminal("once", "run", "k", "--", "printf", CONTROLS) == ESCAPED
    assert on_terminal("once", "run", "fails", "--", "sh", "-c", 'printf "$0"; exit 1', CONTROLS) == ESCAPED


def test_a_line_of_a_dump_is_one_line_for_any_reader(command, a):
    breaks = "a\n\r\v\f\x1c\x1d\x1e\x85\u2028\u2029b"
    a.set(breaks, {breaks: breaks}, tags=[breaks])
    [line] = output(command("dump")).splitlines()
    envelope = json.loads(line)
    assert (envelope["cache_key"], envelope["payload"], envelope["tags"]) == (breaks, {breaks: breaks}, [breaks])
