"""The port of `warmside up` is for its own user, and HTTP without a token is for the names of its machine."""

import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from urllib.parse import urlsplit

import grpc
import pytest
from playwright.sync_api import sync_playwright

from tests.support.command import ROOT, SCRIPTS, output, warmside
from tests.support.engines import Authority
from tests.support.node import Node
from tests.support.samba import program
from tests.support.up import Up
from tests.support.waiting import until
from tests.support.web import fetch
from warmside import AsyncClient, Client, PermissionDenied, Tls
from warmside.v1 import values_pb2, values_pb2_grpc
from warmside.wire import private_tokens
from warmside.wire.address import HostPort
from warmside_cli.local.child import free_port
from warmside_common.process.host_names import HostNames
from warmside_server.access.private_token import page_token, published

TOKEN = "a-token-that-is-long-enough"
GO_PROGRAM = ROOT / "tests/go/cmd/get"


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture(scope="module")
def up():
    with ExitStack() as stack:
        up = Up(stack)
        (up.folder / "film").write_text("film")
        up.arguments.append(f"--origin={up.folder}")
        up.start()
        with Client(up.folder / "run") as cache:
            cache.set("k", "private")
        yield up


@pytest.fixture(
    params=["python", pytest.param("go", marks=pytest.mark.go), pytest.param("node", marks=pytest.mark.node)]
)
def reader_of(request, stack):
    """Makes a client of an address, as a function that returns the value of `k`, or else None or an error's text."""

    def python(address):
        cache = stack.enter_context(Client(address))

        def read():
            with suppress(PermissionDenied):
                return cache.get("k")

        return read

    def node(address):
        process = Node(stack, address, "default")
        return lambda: process.outcome("return cache.get('k')").get("value")

    def go(address):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        process = stack.enter_context(subprocess.Popen([request.getfixturevalue("go_program"), address], **pipes))

        def read():
            print("k", file=process.stdin, flush=True)
            return process.stdout.readline().strip()

        return read

    return {"python": python, "node": node, "go": go}[request.param]


@pytest.fixture(scope="module")
def go_program(tmp_path_factory):
    path = tmp_path_factory.mktemp("go") / "get"
    subprocess.run(["go", "build", "-o", path, "."], cwd=GO_PROGRAM, check=True)
    return path


def refuses_a_plain_stub(address, token=None):
    with grpc.insecure_channel(address) as channel, pytest.raises(grpc.RpcError) as failure:
        values_pb2_grpc.ValueServiceStub(channel).Get(
            values_pb2.GetRequest(key="k"), metadata=token and [("authorization", f"Bearer {token}")]
        )
    return failure.value.code() == grpc.StatusCode.UNAUTHENTICATED


def recorder(stack, address):
    """A stand-in for a server, which refuses every call. Returns its port, and a list of the tokens that it gets."""
    seen = []

    def refuse(request, context):
        seen.append(dict(context.invocation_metadata()).get("authorization"))
        context.abort(grpc.StatusCode.PERMISSION_DENIED, "recorded")

    methods = {"Get": grpc.unary_unary_rpc_method_handler(refuse)}
    server = grpc.server(
        ThreadPoolExecutor(1), [grpc.method_handlers_generic_handler("warmside.v1.ValueService", methods)]
    )
    port = server.add_insecure_port(address)
    server.start()
    stack.callback(lambda: server.stop(None).wait())
    return port, seen


def test_a_caller_without_the_token_gets_nothing(up):
    assert refuses_a_plain_stub(up.server)
    page = f"http://{urlsplit(up.link).netloc}"
    assert [fetch(page + path).status for path in ("/status.json", "/metrics", "/readyz")] == [401, 401, 200]


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can be another user")
def test_another_user_neither_finds_nor_reads_the_token(up):
    app = """
import os, sys, encodings.idna, warmside
warmside.Client(sys.argv[1]).get("k")
os.setgroups([]), os.setgid(65534), os.setuid(65534)
try:
    print(warmside.Client(sys.argv[1]).get("k"))
except warmside.PermissionDenied:
    print("refused", os.access(sys.argv[2], os.R_OK))
"""
    file = private_tokens.file_for(HostPort.parse(up.server))
    assert file.exists()
    assert subprocess.check_output([sys.executable, "-c", app, up.server, file], text=True) == "refused False\n"


async def test_the_command_and_a_second_sidecar_find_the_token(up, fleet):
    assert output(warmside("get", "k", "-a", up.server)) == "private\n"
    async with AsyncClient(up.server) as cache:
        assert await cache.get("k") == "private"
    cache = fleet.sidecar([], server=up.server.replace("127.0.0.1", "localhost")).client()
    with until(lambda: cache.files.open("film")) as file:
        assert (cache.get("k"), file.read()) == ("private", b"film")


def test_each_client_finds_the_token_and_sends_it_nowhere_else(up, reader_of, stack):
    port = HostPort.parse(up.server).port
    others = [f"127.0.0.2:{port}", "127.0.0.1:0"]
    with suppress(OSError), socket.create_server(("::1", 0), family=socket.AF_INET6):
        others.append(f"[::1]:{port}")
    recorders = {address.rpartition(":")[0]: recorder(stack, address) for address in others}
    assert [reader_of(f"{host}:{port}")() for host in ("127.0.0.1", "localhost")] == ["private", "private"]
    for host, (other_port, seen) in recorders.items():
        reader_of(f"{host}:{other_port}")()
        assert seen == [None]


def test_a_client_follows_the_token_through_a_restart_and_over_tls(fleet, reader_of, monkeypatch):
    cert, key = (authority := Authority(fleet.folder)).issue("server", "localhost")
    monkeypatch.setenv("WARMSIDE_TLS_CA", str(authority.file))
    address = HostPort("127.0.0.1", free_port())
    read = reader_of(f"localhost:{address.port}")  # Before there is a token.
    server = fleet.server(listen=address, private_token=TOKEN, tls_cert=cert, tls_key=key, insecure=None)
    with Client(f"localhost:{address.port}") as cache:
        cache.set("k", "private")
    assert read() == "private"
    server.child.stop()
    assert not private_tokens.file_for(address).exists()
    server.start(private_token=f"{TOKEN}-2")
    until(lambda: read() == "private")
    server.child.stop()


@pytest.mark.parametrize("flaw", ["open", "link", "owner"])
def test_a_folder_that_another_user_could_have_made_is_neither_read_nor_written(flaw, tmp_path, monkeypatch, caplog):
    (folder := tmp_path / "tokens").mkdir(mode=0o700)
    (folder / "127.0.0.1:1").write_text(TOKEN)
    monkeypatch.setattr(private_tokens, "folder", lambda: folder)
    assert private_tokens.read(HostPort("127.0.0.1", 1)) == TOKEN
    if flaw == "open":
        folder.chmod(0o777)
    elif flaw == "link":
        folder.symlink_to(folder.rename(tmp_path / "elsewhere"))
    else:
        monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    assert private_tokens.read(HostPort("127.0.0.1", 1)) is None
    with published(TOKEN, HostPort("127.0.0.1", 2)):
        assert [file.name for file in folder.iterdir()] == ["127.0.0.1:1"]
    assert "will find no token" in caplog.text


def test_the_link_opens_the_status_page_and_not_the_data(up):
    url, _, token = up.link.partition("#token=")
    assert fetch(f"{url}status.json", {"Authorization": f"Bearer {token}"}).status == 200
    assert refuses_a_plain_stub(up.server, token)
    assert private_tokens.read(HostPort.parse(up.server)) not in up.welcome


@pytest.mark.long
def test_the_links_of_up_and_of_the_demo_work_in_a_browser(up, stack, tmp_path):
    (tmp_path / "film").write_text("film")
    command = [SCRIPTS / "warmside", "demo", tmp_path, "--keep"]
    demo = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
    stack.callback(demo.terminate)
    demo_link = next(line for line in demo.stdout if "status page" in line).split()[-1]
    page = stack.enter_context(sync_playwright()).chromium.launch(executable_path=program("chromium")).new_page()
    for link, summary in ((up.link, "1 server"), (demo_link, "2 hosts, 2 servers")):
        page.goto(plain := link.partition("#")[0])
        page.wait_for_selector("#live:has-text('Locked')")
        for visit in (lambda link=link: page.goto(link), page.reload):
            visit()
            page.wait_for_selector(f"#summary:has-text('{summary}')")
            assert page.url == plain


def test_the_fixtures_server_has_a_private_token(warmside_stack):
    assert refuses_a_plain_stub(warmside_stack.server)
    with Client(warmside_stack.server) as direct, Client() as local:
        direct.set("k", 1)
        assert local.get("k") == 1


def test_up_also_takes_a_token_file_and_follows_it(stack):
    up = Up(stack)
    (file := up.folder / "token").write_text(TOKEN)
    up.arguments.append(f"--token-file={file}")
    up.start()
    page = up.link.partition("#")[0] + "status.json"
    with Client(up.server, token=TOKEN) as given, Client(up.folder / "run") as local:
        given.set("k", 1)
        file.write_text(f"{TOKEN}-2")
        until(lambda: fetch(page, {"Authorization": f"Bearer {TOKEN}"}).status == 401)
        assert (local.get("k"), TOKEN in up.welcome) == (1, False)


def test_mutual_tls_for_grpc_alone_leaves_the_status_page_closed(fleet):
    cert, key = (authority := Authority(fleet.folder)).issue("server")
    server = fleet.server(tls_cert=cert, tls_key=key, tls_client_ca=authority.file, insecure=None, private_token=TOKEN)
    assert [server.http(path)[0] for path in ("/status.json", "/metrics", "/readyz")] == [401, 200, 200]
    assert server.http("/status.json", page_token(TOKEN))[0] == 200
    assert server.client(tls=Tls(authority.file, cert, key), token=f"{TOKEN}-unknown").get("k") is None
    server.child.stop()


def test_http_without_a_token_checks_the_host(fleet):
    def status(node, path, host, **headers):
        return fetch(f"http://{node.child.addresses['http']}{path}", {"Host": host, **headers}).status

    (fleet.origin / "film").write_text("film")
    server = fleet.server(http_hosts="Cache.example.com")
    sidecar = fleet.sidecar(server, http_hosts="cache.example.com")
    for node, path in ((server, "/"), (server, "/status.json"), (server, "/metrics"), (sidecar, "/metrics")):
        hosts = ("rebound.example.com:7401", "localhost:7401", "127.0.0.1", "cache.example.com:80")
        assert [status(node, path, host) for host in hosts] == [403, 200, 200, 200]
    for node in (server, sidecar):
        assert {status(node, path, "probe.example.com") for path in ("/healthz", "/readyz", "/health")} == {200}
    assert fetch(sidecar.client().files.url("film"), {"Host": "media.example.com"}).body == b"film"
    bearer = {"Authorization": f"Bearer {TOKEN}"}
    for node in (fleet.server(token=TOKEN), fleet.sidecar(server, metrics_token=TOKEN)):
        assert status(node, "/metrics", "any.example.com", **bearer) == 200


@pytest.mark.parametrize(
    ("header", "on_loopback", "on_the_network"),
    [
        *((header, True, True) for header in ("LOCALHOST.:1", "[::1]:7401", "10.0.0.5", socket.gethostname())),
        *((header, False, True) for header in ("cache-1:7401", "cache.internal", "warmside.default.svc.cluster.local")),
        *((header, False, False) for header in ("localhost.example.com", "127.0.0.1.example.com", "a.local.com", "[")),
    ],
)
def test_the_names_of_an_http_port(header, on_loopback, on_the_network):
    admitted = [HostNames(HostPort(host, 1), ()).admits(header) for host in ("127.0.0.1", "0.0.0.0")]
    assert admitted == [on_loopback, on_the_network]
