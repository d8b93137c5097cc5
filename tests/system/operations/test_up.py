"""`warmside up`."""

import os
import signal
import socket
from contextlib import ExitStack

import psutil
import pytest
import trustme

from tests.support.command import complaint, warmside
from tests.support.fleet import is_running, sql
from tests.support.up import Up
from tests.support.waiting import until
from tests.support.web import fetch
from warmside import Client, LimitReached, Tls
from warmside_cli.local.engines import Postgres


@pytest.fixture
def up():
    with ExitStack() as stack:
        yield Up(stack)


def test_up_keeps_its_data_and_leaves_nothing_behind(up):
    volatile, durable = Client(up.folder / "run"), Client(up.folder / "run", "durable")
    up.start()
    volatile.set("k", "volatile")
    durable.set("k", "durable")
    assert "in use" in complaint(warmside(*up.arguments), 4)
    up.process.send_signal(signal.SIGINT)
    assert up.process.wait() == 0
    assert f"WARMSIDE_ADDRESS={up.folder}/run" in up.welcome
    assert not any(map(is_running, up.family))

    up.start()
    assert (volatile.get("k"), durable.get("k")) == ("volatile", "durable")
    durable.set("k", "just before the end")
    orphans = up.family
    up.process.kill()
    up.process.wait()
    up.start()
    assert not any(map(is_running, orphans))
    assert durable.get("k") == "just before the end"

    next(process for process in up.family if "valkey" in process.name()).kill()
    assert up.process.wait() == 3
    assert "Valkey was killed" in up.process.stderr.read()
    until(lambda: not any(map(is_running, up.family)))

    (up.folder / "my data/format").write_text("2\n")
    assert "format 2" in complaint(warmside(*up.arguments), 2)


def test_up_passes_on_the_settings_of_server_and_sidecar(up, monkeypatch):
    (up.folder / "films").mkdir()
    (up.folder / "films/f").write_text("film")
    (up.folder / "up.toml").write_text('[up]\nmax-queue = 0\nhost-name = "from the file"\n')
    monkeypatch.setenv("WARMSIDE_MAX_STREAMS", "1")
    up.arguments += [f"--origin={up.folder}/films", f"--config={up.folder}/up.toml", "--cors-origins=*"]
    assert "--origin-timeout is from" in complaint(warmside(*up.arguments, "--origin-timeout=1h"), 2)
    up.start()
    with Client(up.folder / "run") as cache:
        assert (
            fetch(cache.files.url("f"), {"Origin": "https://a.example"}).headers["Access-Control-Allow-Origin"] == "*"
        )
        assert (cache.files.warm("f")[0].host, cache.acquire_slot("kim").granted) == ("from the file", True)
        with pytest.raises(LimitReached, match="queue is full at 0"):
            cache.acquire_slot("lee")


def test_up_with_tls(up):
    authority, files = trustme.CA(), {name: up.folder / f"{name}.pem" for name in ("ca", "cert", "key")}
    leaf = authority.issue_cert("127.0.0.1")
    for pem, file in zip(
        (authority.cert_pem, leaf.cert_chain_pems[0], leaf.private_key_pem), files.values(), strict=True
    ):
        pem.write_to_path(file)
    up.arguments += [f"--tls-{name}={file}" for name, file in files.items()]
    up.start()
    with Client(up.folder / "run") as local, Client(up.server, tls=Tls(files["ca"])) as remote:
        local.set("k", "over TLS")
        assert remote.get("k") == "over TLS"


def test_up_on_a_taken_port(up):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        assert f"{address} (--sidecar-http)" in complaint(warmside(*up.arguments, f"--sidecar-http={address}"), 2)


@pytest.mark.skipif(os.geteuid() != 0, reason="only root has to give Postgres another identity")
def test_root_without_user_namespaces_runs_postgres_as_nobody(tmp_path):
    (tmp_path / "private").mkdir(mode=0o700)
    for identity, query in (
        ("nobody", "CREATE TABLE t AS SELECT 7 AS n"),
        (None, "UPDATE t SET n = 8"),
        ("nobody", ""),
    ):
        postgres = Postgres(tmp_path / "private/postgres", scratch=True, identity=identity)
        postgres.start()
        try:
            if identity:
                assert psutil.Process(postgres.child.process.pid).uids().real == 65534
            rows = sql(postgres.url(), query or "TABLE t")
        finally:
            postgres.stop()
    assert rows == [(8,)]
    assert [path.name for path in (tmp_path / "private").iterdir()] == ["postgres"]
    assert (tmp_path / "private").stat().st_mode & 0o777 == 0o700
