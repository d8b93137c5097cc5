"""What the command refuses, and its less usual outputs. It runs in this process, which saves a start for each."""

import json
import signal
import sys

import pytest

from warmside_cli.main import main

STORES = "--redis=redis://127.0.0.1:1 --postgres=postgresql://127.0.0.1:1/none"


@pytest.fixture
def call(site, namespace, tmp_path, monkeypatch, capfd):
    """Returns the exit code, and all that was printed."""
    monkeypatch.setenv("WARMSIDE_ADDRESS", str(site.a.address))
    monkeypatch.setenv("WARMSIDE_NAMESPACE", namespace)
    monkeypatch.setattr(signal, "signal", lambda *_: None)  # The handlers are pytest's.
    monkeypatch.chdir(tmp_path)
    (tmp_path / "rows.csv").write_text("id,name\n1,Ada\n")
    (tmp_path / "twice.csv").write_text("id,id\n1,2\n")
    (tmp_path / "array.json").write_text("[1]")

    def call(words):
        monkeypatch.setattr(sys, "argv", ["warmside", *words.split()])
        capfd.readouterr()
        with pytest.raises(SystemExit) as ending:
            main()
        return ending.value.code or 0, "".join(capfd.readouterr())

    return call


@pytest.mark.parametrize(
    ("words", "code", "reason"),
    [
        ("set k v --if-absent --if-version=1", 2, "not both"),
        ("set k v --type=yaml", 2, "text, json or bytes"),
        ("set k", 2, "VALUE or --file"),
        ("invalidate", 2, "name a tag"),
        ("load rows.csv", 2, "needs --key"),
        ("load rows.csv --value=name", 2, "need --key"),
        ("load rows.csv --key={id} --format=xml", 2, "csv, json or jsonl"),
        ("load rows.csv --key={id} --delimiter=ab", 2, "one character"),
        ("load rows.csv --key={id} --encoding=morse", 2, "not an encoding"),
        ("load twice.csv --key={id}", 2, "'id' twice"),
        ("load array.json --key={id}", 2, "not a JSON object"),
        ("dump absent/dump.jsonl", 2, "cannot write"),
        ("once resolve k", 2, "--response"),
        ("lock run k -- ./absent", 2, "cannot run"),
    ],
)
def test_a_refusal_says_why_and_writes_nothing(call, a, words, code, reason):
    ended, printed = call(words)
    assert (ended, reason in printed) == (code, True), printed
    assert list(a.iter_keys()) == []


@pytest.mark.parametrize(
    ("words", "reason"),
    [
        ("server", "needs --redis"),
        (f"server {STORES} --lease=1h", "--lease is from"),
        (f"server {STORES} --tls-cert=rows.csv", "both --tls-cert and --tls-key"),
        (f"server {STORES} --tls-ca=rows.csv", "needs --tls-cert"),
        (f"server {STORES} --token=a --token-file=rows.csv", "not both"),
        (f"server {STORES} --public-url=example", "--public-url is like"),
        ("sidecar --eviction=random", "s3fifo, lru"),
        ("sidecar --group=no-such-group", "no group"),
        ("sidecar --config=rows.csv", "not valid TOML"),
    ],
)
def test_a_wrong_setting_stops_a_service_before_it_starts(call, monkeypatch, words, reason):
    monkeypatch.setattr("warmside_common.process.lifecycle.run", lambda *_: pytest.fail("it started"))
    monkeypatch.setattr("gc.freeze", lambda: None)
    ended, printed = call(words)
    assert (ended, reason in printed) == (2, True), printed


def test_the_version_and_the_list_of_commands(call):
    assert call("--version")[1].startswith("warmside 0.")
    assert {"up", "server", "sidecar", "get", "files"} <= set(call("")[1].split())


def test_json_for_programs(call, a, put, namespace):
    def printed(words):
        return json.loads(call(f"{words} --json")[1].splitlines()[0])

    a.namespaces.update(namespace, durable=True)
    a.set("k", "v", tags=["t"])
    a.get("k")
    assert printed("set k other --if-absent") == {"key": "k", "stored": False}
    assert printed(f"namespace get {namespace}")["durable"]
    assert printed("invalidate t") == {"invalidated": ["t"]}
    assert printed("once lapsed") == []
    path = put("film", b"frames")
    assert printed(f"files stat {path}")["size"] == 6
    assert [entry["path"] for entry in printed(f"files ls {namespace}")] == [path]


def test_a_load_can_leave_values_alone(call, a):
    a.set("1", "older")
    assert call("load rows.csv --key={id} --if-absent") == (0, "loaded: 0\nleft as they were: 1\n")
    assert a.get("1") == "older"
