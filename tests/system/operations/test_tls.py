"""TLS, open listeners, who may use the folders, and where secrets must not show."""

import os
import ssl
import subprocess
import sys
from contextlib import closing, suppress
from http.client import HTTPSConnection
from urllib.parse import urlsplit

import psutil
import pytest

from tests.support.command import complaint, warmside
from tests.support.engines import Authority
from tests.support.fleet import ANY_PORT
from tests.support.waiting import until
from warmside import Tls, Unavailable
from warmside_cli.local.launcher import NOBODY

TOKEN = "canary-token-0123456789"


def https(node, target, authority, identity=None):
    context = ssl.create_default_context(cafile=authority.file)
    if identity:
        context.load_cert_chain(*identity)
    with closing(HTTPSConnection(node.child.addresses["http"], context=context, timeout=30)) as connection:
        connection.request("GET", target)
        return connection.getresponse().read()


def test_mutual_tls_everywhere_and_new_certificates_with_no_restart(fleet):
    old, new, trusted = Authority(fleet.folder), Authority(fleet.folder), fleet.folder / "trusted.pem"
    trusted.write_bytes(old.file.read_bytes())
    (cert, key), app = old.issue("fleet"), old.issue("app")
    own = {"tls_cert": cert, "tls_key": key, "tls_ca": trusted, "http_tls_cert": cert, "http_tls_key": key}
    first, second = fleet.servers({}, {}, tls_client_ca=trusted, http_tls_client_ca=trusted, **own)
    proxy = fleet.proxy(first.port)
    sidecar = fleet.sidecar(proxy, **own)
    reader, writer = sidecar.client(), second.client(tls=Tls(trusted, *app))

    def check(authority, value):
        until(lambda: writer.set("k", value))
        assert reader.get("k") == value
        until(lambda: not any(holding.error for holding in reader.files.locate()))
        url = urlsplit(reader.files.url(writer.files.put(value, value).path))
        assert (url.scheme, https(sidecar, f"{url.path}?{url.query}", authority)) == ("https", value.encode())
        assert https(first, "/readyz", authority, app) == b"ready\n"
        for tls in (None, Tls(trusted), Tls(trusted, *Authority(fleet.folder).issue("stranger"))):
            with pytest.raises(Unavailable):
                second.client(tls=tls, timeout=0.15).get("k")
        with pytest.raises(OSError, match=r"certificate|EOF|reset|closed"):
            https(first, "/readyz", authority)

    check(old, "old")
    cert.write_text("half written")
    assert https(first, "/readyz", old, app) == b"ready\n"
    trusted.write_bytes(new.file.read_bytes())
    for name in ("fleet", "app"):
        new.issue(name)
    proxy.cut()  # Open connections would go on as they are.
    second.child.stop()
    second.start()
    check(new, "new")


def test_a_sidecar_checks_the_name_in_its_servers_certificate(fleet):
    authority = Authority(fleet.folder)
    cert, key = authority.issue("server", "another.example")
    sidecar = fleet.sidecar(fleet.server(tls_cert=cert, tls_key=key, tls_ca=authority.file), tls_ca=authority.file)
    assert not sidecar.is_ready()
    assert "verification" in sidecar.child.output().lower()
    stores = f"--redis={fleet.valkey.url}", f"--postgres={fleet.postgres_url}"
    other_key = authority.issue("other")[1]
    assert "not a certificate and its" in complaint(
        warmside("server", *stores, "--tls-cert", cert, "--tls-key", other_key), 2
    )


def test_an_open_listener_needs_authentication_or_the_word_insecure(fleet):
    stores = f"--redis={fleet.valkey.url}", f"--postgres={fleet.postgres_url}"
    cert, key = (authority := Authority(fleet.folder)).issue("server")
    mutual = f"--tls-cert={cert}", f"--tls-key={key}", f"--tls-client-ca={authority.file}"
    for listen, http, more in (
        ("0.0.0.0:0", ANY_PORT, ()),
        (ANY_PORT, ANY_PORT, ()),
        (ANY_PORT, ANY_PORT, mutual[:2]),
        (ANY_PORT, "0.0.0.0:0", mutual),
    ):
        assert "--insecure" in complaint(warmside("server", *stores, f"--listen={listen}", f"--http={http}", *more), 2)
    for number, word in enumerate(({"insecure": True}, {"token": TOKEN})):
        server = fleet.server(listen="0.0.0.0:0", deployment=number + 1, **word)
        assert ("plain text" in server.child.output()) == ("token" in word)
        server.child.stop()
    for settings, token, status in (({}, None, 401), ({"metrics_token": TOKEN}, TOKEN, 200)):
        sidecar = fleet.sidecar(server, http="0.0.0.0:0", server=f"127.0.0.1:{server.port}", **settings)
        sidecar.child.addresses["http"] = sidecar.child.addresses["http"].replace("0.0.0.0", "127.0.0.1")
        assert [sidecar.http("/metrics", each)[0] for each in (token, "wrong")] == [status, 401]
        sidecar.child.stop()


APP = """
import os, sys
from warmside import Client, Unavailable
from warmside._local.shared_memory import MappedTable
import encodings.idna, fcntl
cache = Client(sys.argv[1], timeout=2)
os.setgroups([int(group) for group in sys.argv[3:]]), os.setgid(65534), os.setuid(65534)
try:
    cache.set("k", "v")
    with cache.files.stream("f", "kim") as stream:
        table = MappedTable(cache._connection.address.run_dir, "default")
        print(bool(table.find("k")), open(stream.path).read(), end=" ")
except Unavailable:
    print("refused", end=" ")
print(os.access(sys.argv[2] + "/warmside-index.sqlite", os.R_OK), os.access(sys.argv[1] + "/warmside.table", os.W_OK))
"""


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can be another user")
def test_an_app_under_another_user_gets_in_only_through_the_group(fleet):
    group = NOBODY - 1
    fleet.folder.chmod(0o711)
    (fleet.origin / "f").write_text("film")
    sidecar = fleet.sidecar(fleet.server())
    sidecar.client().files.warm("f")

    def app(*groups):
        arguments = map(str, (sidecar.address, sidecar.settings["disk_dir"], *groups))
        return subprocess.check_output([sys.executable, "-c", APP, *arguments], text=True, cwd="/").strip()

    assert app(group) == "refused False False"
    sidecar.child.stop()
    sidecar.start(group=group)
    assert (app(), app(group)) == ("refused False False", "True film False False")


def test_no_secret_shows_anywhere(fleet):
    to_postgres, (to_redis, redis_url) = fleet.proxy(fleet.postgres.port), fleet.redis_proxy()
    dead_port = fleet.proxy(fleet.postgres.port)
    dead_port.refusing = True
    server = fleet.server(
        redis=redis_url,
        postgres=fleet.postgres_url_through(to_postgres),
        origin=f"s3://key:canary-s3@bucket?region=us-east-1&endpoint=http://{dead_port.address}",
        token=TOKEN,
        log_level="debug",
    )
    sidecar = fleet.sidecar(server, token=TOKEN, log_level="debug")
    shown = []
    for call, proxy in (
        (lambda cache: cache.files.stat("f"), dead_port),
        (lambda cache: cache.get("k"), to_redis),
        (lambda cache: cache.increment("n"), to_postgres),
    ):
        proxy.refusing = True
        proxy.cut()
        with pytest.raises(Unavailable) as failure:
            call(sidecar.client(timeout=1))
        shown.append(str(failure.value))
    shown += [text for node in (server, sidecar) for text in (node.child.output(), node.http("/metrics", TOKEN)[1])]
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.NoSuchProcess):  # Postgres's backends come and go.
            shown.append(" ".join(process.cmdline()))
    for flag in (
        "--redis=redis://:canary/slash@127.0.0.1:1",
        "--redis=redis+sentinel://:canary#hash@127.0.0.1:1/cache",
        "--postgres=postgresql://user:12?canary@127.0.0.1:1/db",
        "--postgres=host=127.0.0.1 password=canary",
        "--origin=smb:/user:canary@127.0.0.1/share",
        "--token=canary short",
    ):
        stores = f"--redis={fleet.valkey.url}", f"--postgres={fleet.postgres_url}", "--insecure"
        shown.append(complaint(warmside("server", *stores, f"--listen={ANY_PORT}", f"--http={ANY_PORT}", flag), 2))
    [(peer_token,)] = fleet.sql("SELECT peer_token FROM warmside.fleet")
    for secret in ("canary", fleet.valkey.password, urlsplit(fleet.postgres_url).password, peer_token):
        assert not [text for text in shown if secret in text]
