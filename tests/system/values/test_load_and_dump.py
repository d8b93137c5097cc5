"""`load`, `dump`, and the envelope that `get --json` prints."""

import hashlib
import json
import os
import pty
import re
import subprocess
from contextlib import suppress
from datetime import datetime
from functools import partial

from tests.support.command import SCRIPTS, complaint, output, printed_json
from warmside import Item, envelopes, keys


def test_load_a_spreadsheets_csv(command, b, tmp_path):
    file = tmp_path / "holidays.csv"
    file.write_bytes("year;name\r\n2030;설날\r\n;\r\n2030;추석\r\n2031;설날\r\n".encode("utf-16"))
    load = partial(command, "load", file, "--key", "calendar:{year}", "--value", "name", "--group")
    assert output(load("--check")).startswith("checked: 2\n")
    assert list(b.iter_keys()) == []
    b.set("calendar:2031", "kept")
    assert printed_json(load("--ttl=1d", "--tag=y{year}", "--if-absent", "--json"))["kept"] == 1
    entry = b.get_entry("calendar:2030")
    assert (entry.value, entry.ttl, entry.tags, b.get("calendar:2031")) == (["설날", "추석"], 86400, ("y2030",), "kept")


def test_stray_quotes_need_a_choice(command, a):
    load = partial(command, "load", "-", "--key={id}", "--value=note", stdin=b'id\tnote\n1\t"Best buy\n2\tTV 55"\n')
    refused = load()
    assert (refused.returncode, b"--quotes none" in refused.stderr, list(a.iter_keys())) == (2, True, [])
    assert "csv or none" in complaint(load("--quotes=no"), 2)
    output(load("--quotes=csv"))
    assert (a.get("1"), a.get("2")) == ("Best buy\n2\tTV 55", None)
    output(load("--quotes=none"))
    assert (a.get("1"), a.get("2")) == ('"Best buy', 'TV 55"')


def test_a_fault_in_the_last_line_keeps_every_line_out(command, a, namespace):
    lines = "".join(json.dumps({"n": number}) + "\n" for number in range(1500))
    result = command("load", "-", "--key={n}", stdin=(lines + "{broken\n").encode())
    assert result.returncode == 2
    assert result.stderr.decode().startswith("standard input, line 1501: is not valid JSON")
    a.namespaces.update(namespace, max_ttl=600)
    assert b"maximum TTL of 10m" in command("load", "-", "--key={n}", "--ttl=1h", stdin=lines.encode()).stderr
    assert list(a.iter_keys()) == []


def test_a_terminal_gets_a_progress_bar(site, b, namespace, tmp_path):
    (tmp_path / "rows.csv").write_text("n\n" + "\n".join(map(str, range(2500))))
    ours, theirs = pty.openpty()
    arguments = ["load", tmp_path / "rows.csv", "--key={n}", "-a", site.a.address, "-n", namespace]
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100"}
    with subprocess.Popen([SCRIPTS / "warmside", *arguments], stdout=theirs, stderr=theirs, env=environment):
        os.close(theirs)
        shown = b""
        with suppress(OSError), open(ours, "rb", buffering=0) as terminal:
            while more := terminal.read(4096):
                shown += more
    assert b"2500/2500" in shown
    assert b.get("2499") == {"n": "2499"}


def test_load_reads_what_dump_writes(command, site, a, store, namespace, tmp_path):
    values = {"bytes": b"\xff", "text": "가\u2028\n", "null": None, "json": {"id": 2**63 + 1, "f": 1.0}, "both": [b"x"]}
    a.set_many(values, ttl=3600, tags=["t"])
    a.set_items([Item("computed", 1, cost=2, fingerprint=b"\xffcode")])
    a.set_many({f"n{number}": number for number in range(1500)})
    reads = a.stats().total_requests
    assert output(command("dump", tmp_path / "dump.jsonl")) == "dumped: 1,506\n"
    assert a.stats().total_requests == reads
    assert output(command("load", tmp_path / "dump.jsonl", "-n", f"{namespace}-copy")).startswith("loaded: 1,506\n")

    def contents(cache):
        return [
            (e.key, repr(e.value), e.sha256, e.expires_at, e.tags, e.cost, e.fingerprint) for e in cache.iter_entries()
        ]

    assert contents(site.b.client(f"{namespace}-copy")) == contents(a)


def test_a_dump_that_is_damaged_or_has_expired(command, a, tmp_path):
    a.set("k", {"price": 100})
    envelope = printed_json(command("dump"))
    damaged = json.dumps(envelope | {"payload": {"price": 1}}).encode()
    assert b"line 1: the payload does not have its SHA-256" in command("load", "-", stdin=damaged).stderr
    assert b"in hex" in command("load", "-", stdin=json.dumps(envelope | {"fingerprint": "x"}).encode()).stderr
    expired = json.dumps(envelope | {"cache_key": "old", "expires_at": "2020-01-01T00:00:00Z"}).encode()
    assert "skipped: 1" in output(command("load", "-", stdin=expired))
    assert output(command("load", "-", "--ttl=60", stdin=expired)).startswith("loaded: 1\nthey expire in 1m, at 2")
    assert a.get_entry("old").ttl == 60

    (tmp_path / "last").write_text("the last dump")
    complaint(command("dump", tmp_path / "last", "--address", tmp_path, "--timeout=0.1"), 3)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["the last dump"]


def test_get_prints_an_envelope(command, a):
    a.set("json", {"b": 1, "a": 2}, ttl=90)
    a.set("bytes", b"\xff")
    envelope = printed_json(command("get", "json", "--json"))
    expected = {"cache_key": "json", "ttl_sec": 90, "payload": {"b": 1, "a": 2}, "source": "memory"}
    assert envelope.items() >= expected.items()
    assert envelope["signatures"] == {"sha256": keys.of(expected["payload"])}
    assert envelope["created_at"][:19] == a.get_entry("json").created_at.isoformat()[:19]
    envelope = printed_json(command("get", "bytes", "--json"))
    assert (envelope["encoding"], envelope["signatures"]["sha256"]) == ("base64", hashlib.sha256(b"\xff").hexdigest())
    assert envelopes.payload_of(envelope) == b"\xff"


def test_load_says_when_its_entries_expire(command, a, namespace):
    load = partial(command, "load", "-", "--key={id}", stdin=b"id\n1\n")
    assert re.fullmatch(r"loaded: 1\nthey expire in 10m, at \S+Z \(the namespace's default.*\n", output(load()))
    said = datetime.fromisoformat(printed_json(load("--ttl=30d", "--json"))["last_expires_at"])
    assert abs(said - a.get_entry("1").expires_at).total_seconds() < 600

    output(command("set", "1", "v", "--ttl=forever"))
    assert a.get_entry("1").expires_at is None

    a.namespaces.update(namespace, durable=True)
    for options in ((), ("--ttl=forever",)):
        assert (output(load(*options)), a.get_entry("1").expires_at) == ("loaded: 1\nthey never expire\n", None)
    output(command("set", "2", "v", "--expires-at=2100-01-01T00:00:30Z"))
    restored = output(command("load", "-", stdin=command("dump").stdout))
    assert re.search(r"the first at 2100-01-01T00:00:\S+, the last never", restored)
    a.namespaces.update(namespace, max_ttl=60)
    assert b"maximum TTL of 1m" in load("--ttl=forever").stderr


def test_a_code_page_has_to_be_named(command, a):
    rows = "id,name\n1,重庆\n".encode("gbk")
    for arguments in (("load", "-", "--key={id}", "--value=name"), ("set", "whole", "-", "--type=text")):
        assert "--encoding" in complaint(command(*arguments, stdin=rows), 2)
        output(command(*arguments, "--encoding=gbk", stdin=rows))
    assert a.get_many(a.iter_keys()) == {"1": "重庆", "whole": "id,name\n1,重庆\n"}


def test_a_report_and_a_json_array(command, a):
    load = partial(command, "load", "-", "--key={id}", "--value=n")
    assert b"line 1: skipped, as a title" in load(stdin=b"Stock\nid,n\n1,5\n2,7\nTotal,12\n").stderr
    output(load("--header-line=2", "--all-rows", stdin=b"Made,today\nid,n\nid,n\n"))
    output(load(stdin=b'\xef\xbb\xbf[\r\n{"id": 1,\r\n"n": [5]}]'))
    assert a.get_many(a.iter_keys()) == {"1": [5], "2": "7", "Total": "12", "id": "n"}
