"""Ctrl-C can come between any two instructions, and the client must still clean up."""

import ast
import dis
import inspect
import sys
from pathlib import Path
from types import CodeType

import pytest

import warmside
from warmside.wire.transport import aio, blocking

PACKAGE = Path(warmside.__file__).parent


@pytest.mark.parametrize("kind", [blocking.BlockingConnection, aio.Stream])
def test_an_object_whose_constructor_was_interrupted_goes_quietly(kind, monkeypatch):
    complaints = []
    monkeypatch.setattr(sys, "unraisablehook", lambda complaint: complaints.append(complaint.exc_value))
    kind.__new__(kind)
    assert complaints == []


def functions_in(code):
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from [] if inner.co_flags & inspect.CO_GENERATOR else [inner]
            yield from functions_in(inner)


def cleans_up(node):
    if isinstance(node, ast.Try):
        return node.finalbody or any(ast.unparse(handler.type) == "BaseException" for handler in node.handlers)
    return isinstance(node, ast.With)


def lines_that_skip_clean_up(source):
    """Python 3.12 and 3.13 leave a loop's conditional jump outside the `try` or `with` around it (cpython#130279)."""
    blocks = [node.body for node in ast.walk(ast.parse(source)) if cleans_up(node)]
    guarded = {line for body in blocks for line in range(body[0].lineno, body[-1].end_lineno + 1)}
    for code in functions_in(compile(source, "", "exec")):
        handled = {at for entry in dis.Bytecode(code).exception_entries for at in range(entry.start, entry.end)}
        jumps = (step for step in dis.get_instructions(code) if step.opname == "JUMP_BACKWARD")
        yield from guarded & {jump.positions.lineno for jump in jumps if jump.offset not in handled}


@pytest.mark.skipif(sys.version_info < (3, 12), reason="its compiler guards every jump")
def test_no_loop_of_the_blocking_client_lets_an_interrupt_past_its_clean_up():
    files = [*PACKAGE.glob("_sync/*.py"), *(PACKAGE / f"wire/transport/{name}.py" for name in ("blocking", "sockets"))]
    assert [(file.name, line) for file in files for line in lines_that_skip_clean_up(file.read_text())] == []
