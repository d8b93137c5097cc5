"""What an import loads, and that every public name is there all the same."""

import ast
import pickle
import sys
from importlib import import_module
from pathlib import Path

import pytest

import warmside
from tests.support.command import output, run


def printed_by(program, **options):
    return output(run(sys.executable, "-c", program, **options))


@pytest.mark.parametrize(
    ("statement", "unwanted"),
    [
        ("import warmside; warmside.Error", {"grpc", "asyncio", "google.protobuf"}),
        ("from warmside import keys", {"grpc", "asyncio"}),
        ("from warmside import Client", {"grpc", "asyncio", "ssl", "warmside._async", "warmside_common", "typer"}),
        ("from warmside import AsyncClient", {"grpc", "warmside._sync"}),
        ("import warmside_cli.main, warmside_server.app", {"warmside._sync", "obstore", "smbprotocol", "rich"}),
    ],
)
def test_an_import_loads_only_what_it_needs(statement, unwanted):
    assert not unwanted & set(printed_by(f"{statement}; import sys; print(*sys.modules)").split())


@pytest.mark.parametrize("name", ["Client", "AsyncClient"])
def test_a_client_leaves_nothing_for_a_call_to_import(name):
    program = f"""
import sys, warmside
cache = warmside.{name}("/nowhere")
before = set(sys.modules)
cache.memoize(), warmside.Slot, warmside.Entry
import hashlib
print(set(sys.modules) - before)"""
    assert printed_by(program) == "set()\n"


def test_type_checkers_see_the_names_that_programs_get():
    seen = {
        alias.name: getattr(import_module(node.module), alias.name)
        for node in ast.walk(ast.parse(Path(warmside.__file__).read_text()))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("warmside")
        for alias in node.names
    }
    assert seen == {name: getattr(warmside, name) for name in warmside.__all__}
    assert set(seen) <= set(dir(warmside))
    with pytest.raises(AttributeError, match="Clint"):
        _ = warmside.Clint


def test_a_result_is_unpickled_in_a_process_that_has_imported_nothing():
    program = "import pickle, sys; print(pickle.load(sys.stdin.buffer))"
    item = warmside.Item("k", 1)
    assert printed_by(program, stdin=pickle.dumps(item)) == f"{item}\n"


@pytest.mark.parametrize("before", ["os.environ.pop('SSL_CERT_FILE', None)", "os.environ['SSL_CERT_FILE'] = 'ours'"])
def test_a_services_quick_imports_leave_its_authorities_and_its_collector_as_they_were(before):
    program = f"""
import gc, os
from warmside_cli.daemons import importing
{before}
variables = dict(os.environ)
with importing.quickly():
    pass
print(gc.isenabled(), variables == os.environ)"""
    assert printed_by(program) == "True True\n"
