"""The Go client and Go's stock gRPC client, on a real fleet. Each case of tests/go runs in a process of its own.

A case gets its addresses in the environment. For anything else, it sends Python over a socket: see `scope`.
"""

import ast
import json
import os
import re
import socket
import subprocess
import traceback
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
import trustme

from tests.support.command import ROOT
from tests.support.fleet import freeze, thaw
from tests.support.waiting import background, until
from tests.support.work import never
from warmside import errors, keys
from warmside.v1 import values_pb2
from warmside.wire import status

pytestmark = [pytest.mark.go, pytest.mark.timeout(600)]  # The first test may have to compile everything.
TESTS = ROOT / "tests/go"
CASES = [
    name
    for path in sorted(TESTS.glob("*_test.go"))
    for name in re.findall(r"^func (Test\w+)\(", path.read_text(), re.MULTILINE)
]


@pytest.fixture(scope="session")
def program(tmp_path_factory):
    path = tmp_path_factory.mktemp("go") / "cases"
    subprocess.run(["go", "test", "-race", "-c", "-o", path, "."], cwd=TESTS, check=True)
    return path


@pytest.fixture
def scope(request, site, a, b, host, put, namespace):
    """The names that a case's Python can use."""

    def secure_server():
        """The address of a server with TLS and a token, and the files of its authority and its token."""
        fleet, authority = request.getfixturevalue("fleet"), trustme.CA()
        authority.cert_pem.write_to_path(ca := fleet.folder / "ca")
        authority.issue_cert("localhost").private_key_and_cert_chain_pem.write_to_path(pair := fleet.folder / "pair")
        (token := fleet.folder / "token").write_text("a-token-that-is-long-enough\n")
        return f"localhost:{fleet.server(tls_cert=pair, tls_key=pair, token_file=token).port}", ca, token

    def failing_server():
        """The address of a server that fails each Get with the error that its key names."""

        def fail(message, context):
            error = status.to_rpc(getattr(errors, message.key)())
            context.set_trailing_metadata(error.trailers)
            context.abort(grpc.StatusCode[error.code.name], "scripted")

        methods = {"Get": grpc.unary_unary_rpc_method_handler(fail, values_pb2.GetRequest.FromString)}
        handler = grpc.method_handlers_generic_handler("warmside.v1.ValueService", methods)
        server = grpc.server(ThreadPoolExecutor(1), [handler])
        port = server.add_insecure_port("127.0.0.1:0")
        server.start()
        request.addfinalizer(lambda: server.stop(None).wait())
        return f"127.0.0.1:{port}"

    def own_host(**settings):
        sidecar = host(**settings)
        request.addfinalizer(lambda: thaw(sidecar.child))
        return sidecar

    tools = (background, failing_server, freeze, never, secure_server, thaw, until)
    fixtures = {"site": site, "a": a, "b": b, "host": own_host, "put": put, "namespace": namespace}
    others = {"fixture": request.getfixturevalue, "errors": errors, "keys": keys}
    return {tool.__name__: tool for tool in tools} | fixtures | others


def answer(request, scope):
    """Run the statements in `code`, and return the value of the last if it is an expression."""
    scope["given"] = request["given"]
    try:
        *statements, last = ast.parse(request["code"]).body
        is_expression = isinstance(last, ast.Expr)
        exec(compile(ast.Module(statements if is_expression else [*statements, last], []), "<go>", "exec"), scope)
        return {"value": eval(compile(ast.Expression(last.value), "<go>", "eval"), scope) if is_expression else None}
    except Exception:
        return {"error": traceback.format_exc()}


@pytest.mark.parametrize("case", CASES)
def test_go(program, case, scope, site, namespace, tmp_path):
    ours, theirs = socket.socketpair()
    environment = os.environ | {
        "FLEET_SIDECAR": str(site.a.address),
        "FLEET_SERVER": site.first.address,
        "FLEET_NAMESPACE": namespace,
        "FLEET_PYTHON": str(theirs.fileno()),
        "GORACE": "atexit_sleep_ms=0",
    }
    command, log = [program, f"-test.run=^{case}$", "-test.v", "-test.timeout=100s"], tmp_path / "output"
    with ours, theirs, log.open("w") as output, ours.makefile() as requests:
        process = subprocess.Popen(command, env=environment, stdout=output, stderr=output, pass_fds=[theirs.fileno()])
        try:
            theirs.close()
            for line in requests:
                ours.sendall(json.dumps(answer(json.loads(line), scope), default=str).encode())
            process.wait()
        finally:
            process.kill()
    printed = log.read_text()
    assert (process.returncode, f"--- PASS: {case} " in printed) == (0, True), printed


def test_the_example_in_the_readme_runs_in_a_project_of_its_own(site, tmp_path):
    blocks = dict(re.findall(r"```(\w+)\n(.*?)```", (ROOT / "clients/go/README.md").read_text(), re.DOTALL))
    (site.origin / "film.mp4").write_bytes(b"0123456789")
    (tmp_path / "main.go").write_text(blocks["go"])
    settings = {"WARMSIDE_ADDRESS": str(site.a.address), "WARMSIDE_CHECKOUT": str(ROOT), "CGO_ENABLED": "0"}
    printed = subprocess.check_output(["sh", "-ec", blocks["sh"]], env=os.environ | settings, cwd=tmp_path, text=True)
    assert printed == "Ada\na costly answer\n0123"
    assert not re.search("redis|honnef|protoc-gen", (tmp_path / "go.mod").read_text())
