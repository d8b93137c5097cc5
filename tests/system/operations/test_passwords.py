"""No error prints a password, wherever it was put by mistake."""

import signal
import sys
import traceback
from functools import partial

import pytest
import typer

from tests.support.command import complaint, warmside
from tests.support.node import Node
from warmside import Client, Error, InvalidArgument, Tls
from warmside_cli import main
from warmside_server.origin import adapter_for
from warmside_server.stores.postgres.endpoint import PostgresEndpoint
from warmside_server.stores.redis.primary import Redis

SECRET = "canary"
URLS = [
    f"redis://:{SECRET}@127.0.0.1:1",
    f"redis://:{SECRET} /#?'\"%[@{SECRET}@127.0.0.1:1/0",
    f"redis://:{SECRET * 30}@127.0.0.1:1",
    f"redis:/:{SECRET}@127.0.0.1:1",
    f":{SECRET}@127.0.0.1:1",
    f"kim:{SECRET}@127.0.0.1:1/db",
    f"unix://:{SECRET}@/absent.sock",
    f"unix:///absent.sock?password={SECRET}",
    f"host=127.0.0.1 password={SECRET}",
]
KEY = f"-----BEGIN PRIVATE KEY-----\n{SECRET}\n-----END PRIVATE KEY-----"
STORES = {"--redis": "redis://127.0.0.1:1", "--postgres": "postgresql://127.0.0.1:1/none"}
APP = main.build_app()
COMMANDS = typer.main.get_command(APP).commands
HOLD_SECRETS = (
    "--redis",
    "--postgres",
    "--origin",
    "--origin-password",
    "--token",
    "--metrics-token",
    "--private-token",
)


@pytest.fixture
def call(monkeypatch, capfd, tmp_path):
    """Runs the command in this process, and returns what it prints as it refuses to start."""
    monkeypatch.setattr("warmside_common.process.lifecycle.run", lambda *_: pytest.fail("it started"))
    monkeypatch.setattr("warmside_cli.local.up.run", lambda *_: pytest.fail("it started"))
    monkeypatch.setattr("gc.freeze", lambda: None)
    monkeypatch.setattr(signal, "signal", lambda *_: None)  # The handlers are pytest's.
    monkeypatch.setattr(main, "build_app", lambda **_: APP)
    monkeypatch.setenv("WARMSIDE_ADDRESS", str(tmp_path))
    monkeypatch.chdir(tmp_path)

    def call(*words, **variables):
        with monkeypatch.context() as patch, pytest.raises(SystemExit) as ending:  # noqa: PT012
            patch.setattr(sys, "argv", ["warmside", *words])
            for name, value in variables.items():
                patch.setenv(name, value)
            main.main()
        printed = "".join(capfd.readouterr())
        assert (ending.value.code, SECRET in printed) == (2, False), (words, variables, printed)
        return printed

    return call


@pytest.mark.parametrize("command", ["server", "sidecar"])
def test_an_address_with_a_password_in_any_setting(call, command, tmp_path):
    base = [command, *(f"{flag}={url}" for flag, url in STORES.items() if command == "server")]
    for number, parameter in enumerate(COMMANDS[command].params):
        if (flag := parameter.opts[0]) in HOLD_SECRETS:
            continue
        url, other, third = (URLS[(number + step) % len(URLS)] for step in range(3))
        assert flag in call(*base, f"{flag}={url}")
        assert flag in call(*base, **{parameter.envvar: other})
        if flag != "--config":
            (tmp_path / "settings.toml").write_text(f"{flag[2:]} = '''{third}'''")
            assert flag in call(*base, "--config=settings.toml")


@pytest.mark.parametrize("url", URLS)
def test_an_address_with_a_password_given_to_the_command_or_to_python(call, url):
    for words in (
        ["get", "k", "-a", url],
        ["server", url],
        [url],
        ["set", "k", "v", "--ttl", url],
        ["ls", "--limit", url],
    ):
        call(*words)
    call("get", "k", WARMSIDE_ADDRESS=url)
    for make in (lambda: Client(url), lambda: Client([url]), lambda: Client("127.0.0.1:1", tls=Tls(url))):
        with pytest.raises(Error) as failure:
            make()
        assert SECRET not in "".join(traceback.format_exception(failure.value))


def test_a_secret_in_the_place_of_its_file(call, tmp_path):
    stores = [f"{flag}={url}" for flag, url in STORES.items()]
    for secret in (f"{SECRET}-0123456789", f"/{SECRET}+base64==", SECRET * 100):
        for flag in ("--token-file", "--origin-password-file", "--redis-file"):
            assert flag in call("server", *stores[flag == "--redis-file" :], f"{flag}={secret}")
        for flag in ("--token-file", "--metrics-token-file"):
            assert flag in call("sidecar", f"{flag}={secret}")
            assert flag in call("up", f"{flag}={secret}")
        assert "token's file" in call("get", "k", "-a", "127.0.0.1:1", WARMSIDE_TOKEN_FILE=secret)
    for key in (KEY, KEY.replace("\n", " "), SECRET * 100, SECRET):
        (tmp_path / "cert").write_text("-----BEGIN ")
        call("get", "k", "-a", "127.0.0.1:1", WARMSIDE_TLS_CERT="cert", WARMSIDE_TLS_KEY=key)
    call("server", "--origin-password", "two", SECRET)
    for content in (f"redis://:{SECRET}@127.0.0.1", f'"redis://:{SECRET}@127.0.0.1" = 1', f"[{SECRET}]\n[{SECRET}]"):
        (tmp_path / "secret").write_text(content)
        call("server", "--config=secret")


@pytest.mark.parametrize(
    ("flag", "url"),
    [
        ("redis", f"redis://:12?{SECRET}=x@127.0.0.1:1"),
        ("redis", f"redis://:x@{SECRET}?a=b@127.0.0.1:1"),
        ("postgres", f"postgresql://kim:x@{SECRET}?a=b@127.0.0.1:1"),
        ("redis", f"redis+cluster://:x,{SECRET}]@127.0.0.1:1"),
        ("postgres", f"postgresql://kim:x@{SECRET}@127.0.0.1:1/db"),
        ("origin", f"kim:{SECRET}@smb://127.0.0.1:1/share"),
        ("origin", f"//127.0.0.1/share?password={SECRET}"),
        ("origin", f"s3://key:/{SECRET}@bucket?region=a&endpoint=http://127.0.0.1:1"),
        ("origin", f"smb://kim:x@127.0.0.1:1/{SECRET}@127.0.0.1:1/share"),
        ("origin", f"s3://key:x@bucket/{SECRET}@bucket?region=a&endpoint=http://127.0.0.1:1"),
        ("origin", f"s3://key:x@bucket?region=a&endpoint=http://kim:{SECRET}@127.0.0.1:1"),
    ],
)
def test_a_url_whose_password_would_be_taken_for_another_part_is_refused(flag, url):
    """Otherwise that part would be shown as the name of a store. None of these three connects."""
    with pytest.raises(InvalidArgument, match=f"--{flag}") as failure:
        {"redis": Redis, "postgres": PostgresEndpoint, "origin": partial(adapter_for, password=None)}[flag](url)
    assert SECRET not in "".join(traceback.format_exception(failure.value))


def test_the_doctor_keeps_them_too(tmp_path):
    flags = "--http=127.0.0.1:0", f"--run-dir={tmp_path}", "--disk=0", "--server=127.0.0.1:1"
    for flag in (f"--server={URLS[1]}", f"--tls-ca={URLS[0]}", f"--token-file={SECRET}", f"--memory-entries={URLS[0]}"):
        result = warmside("doctor", "sidecar", *flags, flag)
        assert (result.returncode in (1, 2), SECRET.encode() in result.stdout + result.stderr) == (True, False)


def test_a_secret_in_the_place_of_a_file_that_a_server_reads_as_it_starts(site, tmp_path):
    (tmp_path / "cert").write_text("-----BEGIN ")
    for flags in ([f"--tokens-file={SECRET}"], [f"--tls-cert={tmp_path}/cert", f"--tls-key={SECRET}"]):
        line = complaint(warmside("server", *site.server_flags(), *flags), 2)
        assert ("not the secret itself" in line, SECRET in line) == (True, False)


def test_a_key_in_the_place_of_its_file_for_postgres(site):
    url = site.postgres_url.replace("disable", "require")
    result = warmside("server", *site.server_flags(postgres=url), env={"PGSSLCERT": __file__, "PGSSLKEY": KEY})
    assert (result.returncode, SECRET in result.stderr.decode()) == (2, False)


@pytest.mark.node
def test_node(site, namespace):
    node = Node(site.stack, site.a.address, namespace)
    attempt = """
        Object.assign(process.env, given.variables);
        try { await new warmside.Client({address: '127.0.0.1:1', ...given.options}).get('k'); }
        catch (error) { return (await import('node:util')).inspect(error); }
        finally { for (const name in given.variables) delete process.env[name]; }"""
    for given in (
        *({"options": {"address": url}} for url in URLS),
        {"options": {"token": f"{SECRET}\n0123456789"}},
        {"variables": {"WARMSIDE_TOKEN_FILE": SECRET}},
        {"variables": {"WARMSIDE_TLS_KEY": KEY, "WARMSIDE_TLS_CERT": __file__}},
    ):
        printed = node(attempt, given)
        assert (printed.startswith("InvalidArgument"), SECRET in printed) == (True, False), printed
