"""The client commands, and how `server` and `sidecar` take their settings."""

import base64
import json
import socket
import subprocess

from tests.support.command import SCRIPTS, complaint, output, printed_json, warmside
from tests.support.fleet import ANY_PORT
from warmside_cli.local.child import free_port
from warmside_cli.local.service import Service


def test_set_get_and_del(command, b, tmp_path):
    assert output(command("set", "text", "안녕", "--ttl", "1h30m", "--tag", "t")) == ""
    output(command("set", "bytes", "-", stdin=b"\xff\0"))
    (tmp_path / "data.json").write_text('{"이름": [1]}\r\n', encoding="utf-16")
    version = printed_json(command("set", "json", "--file", tmp_path / "data.json", "--type", "json", "--json"))[
        "version"
    ]
    assert b.get_many(["text", "bytes", "json"]) == {"text": "안녕", "bytes": b"\xff\0", "json": {"이름": [1]}}
    assert (b.get_entry("text").ttl, b.get_entry("json").version) == (5400, version)

    assert [command("get", key).stdout for key in ("text", "bytes")] == ["안녕\n".encode(), b"\xff\0"]
    assert printed_json(command("get", "json")) == {"이름": [1]}
    assert "not stored" in complaint(command("set", "text", "late", "--if-absent"), 1)
    assert printed_json(command("del", "text", "absent", "--json")) == {"deleted": 1}
    assert "not in" in complaint(command("get", "text"), 1)
    assert base64.b64encode(b"\xff\0").decode() in output(command("get", "bytes", "--json"))


def test_ls_invalidate_stats_and_clear(command, a):
    a.set_many({"a": 1, "b\x1b[2J\n": 2})
    a.set("c", 3, tags=["t"])
    output(command("invalidate", "t"))
    assert output(command("ls")) == "a\nb\\x1b[2J\\n\n"
    assert printed_json(command("ls", "b", "--json")) == ["b\x1b[2J\n"]
    a.get_many(["a", "c"])
    assert printed_json(command("stats", "--json"))["hit_rate_percent"] == 50
    assert output(command("stats")).splitlines()[-1].split() == ["overall", "1", "1", "50.0%"]
    assert output(command("clear")) == "cleared: 2\n"


def test_namespaces_and_hits(command, a, namespace):
    policy = printed_json(command("namespace", "set", namespace, "--durable", "--ttl", "7d", "--no-disk", "--json"))
    assert policy == {"name": namespace, "default_ttl": 604800, "max_ttl": None, "durable": True, "disk": False}
    assert [namespace, "postgres", "7d", "none", "no"] in map(
        str.split, output(command("namespace", "ls")).splitlines()
    )
    a.set("k", 1)
    a.get("k")
    assert output(command("hits")).split() == ["hits", "key", "1", "k"]


def test_cat_and_watch(command, site, a, namespace):
    (site.origin / namespace).write_bytes(b"0123456789")
    assert command("cat", namespace).stdout == b"0123456789"
    assert command("cat", namespace, "--offset", "3", "--length", "2").stdout == b"34"
    assert "no file" in complaint(command("cat", "absent"), 1)

    arguments = [SCRIPTS / "warmside", "watch", "--json", "-a", site.b.address, "-n", namespace]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as watcher:
        try:
            watcher.stderr.readline()
            version = a.set("k", 1)
            assert json.loads(watcher.stdout.readline()) == {"kind": "set", "key": "k", "version": version, "tag": None}
        finally:
            watcher.terminate()


def test_mistakes_get_one_line(command, tmp_path):
    for arguments, code, cause in (
        (["set", "k", "v", "--ttl", "soon"], 2, "--ttl"),
        (["set", "k", "{", "--type", "json"], 2, "JSON"),
        (["set", "k", "--file", tmp_path / "absent"], 2, "cannot read"),
        (["ls", "--limit", "9" * 30], 2, "--limit"),
        (["get"], 2, "KEY"),
        (["gte", "k"], 2, "gte"),
        (["get", "k", "--address", tmp_path, "--timeout", "0.1"], 3, str(tmp_path)),
    ):
        assert cause in complaint(command(*arguments), code)


def test_a_server_that_cannot_start_says_why_and_keeps_its_secrets(site):
    nowhere = f"127.0.0.1:{free_port()}"
    good = {"redis": site.valkey.url, "postgres": site.postgres_url, "listen": ANY_PORT, "http": ANY_PORT}
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for change, code, cause in (
            ({"listen": f"127.0.0.1:{taken.getsockname()[1]}"}, 2, "already in use"),
            ({"listen": "7400"}, 2, "--listen"),
            ({"redis": f"redis://:hunter2@{nowhere}"}, 3, f"Redis at {nowhere}"),
            ({"redis": f"redis://:hunter2@127.0.0.1:{site.valkey.port}"}, 2, "password"),
            ({"redis": "hunter2"}, 2, "--redis"),
            ({"postgres": f"postgresql://u:hunter2@{nowhere}/d"}, 3, f"Postgres at {nowhere}"),
            ({"postgres": f"postgresql://warmside:hunter2@127.0.0.1:{site.postgres.port}/d"}, 2, "password"),
            ({"postgres": "host=x password=hunter2"}, 2, "--postgres"),
            ({"origin": site.folder / "absent"}, 2, "not a folder"),
        ):
            flags = [f"--{name}={value}" for name, value in (good | change).items()]
            line = complaint(warmside("server", "--insecure", "--connect-timeout=0", *flags), code)
            assert cause in line
            assert "hunter2" not in line


def test_a_sidecar_that_cannot_start_says_why_and_harms_no_other(site, a, tmp_path):
    a.set("k", 1)
    good = {"server": site.first.address, "run-dir": site.folder / "spare", "disk-dir": tmp_path, "http": ANY_PORT}
    for change, code, cause in (
        ({"run-dir": site.a.address}, 4, "in use"),
        ({"disk-dir": site.a.settings["disk_dir"]}, 4, "in use"),
        ({"run-dir": tmp_path / ("x" * 100)}, 2, "107 bytes"),
        ({"http": site.a.child.addresses["http"]}, 2, "already in use"),
        ({"memory": "lots"}, 2, "--memory"),
        ({"memory": "256"}, 2, "64KiB"),
    ):
        flags = [f"--{name}={value}" for name, value in ({"memory": "1MiB"} | good | change).items()]
        assert cause in complaint(warmside("sidecar", *flags), code)
    assert a.get_entry("k").source == "memory"


def test_a_run_folder_that_is_open_to_others_gives_nothing_away(site):
    run_dir = site.folder / "open"
    run_dir.mkdir(mode=0o755)
    (run_dir / "table").write_text("somebody's")
    sidecar = site.sidecar(site.first, run_dir=run_dir)
    assert [path.name for path in run_dir.iterdir() if path.stat().st_mode & 0o077] == ["table"]
    sidecar.child.stop()
    assert (run_dir / "table").read_text() == "somebody's"


def test_a_secret_comes_from_its_file_unless_a_flag_says_otherwise(site, tmp_path):
    port = free_port()
    (tmp_path / "url").write_text(f"redis://127.0.0.1:{port}\r\n")
    arguments = [
        "server",
        "--insecure",
        "--postgres",
        site.postgres_url,
        "--connect-timeout=0",
        "--listen",
        ANY_PORT,
        "--http",
        ANY_PORT,
    ]
    environment = {"WARMSIDE_REDIS_FILE": tmp_path / "url"}
    assert f"Redis at 127.0.0.1:{port}" in complaint(warmside(*arguments, env=environment), 3)
    assert "--redis takes" in complaint(warmside(*arguments, "--redis=nonsense", env=environment), 2)


def test_settings_come_from_a_file_unless_a_variable_says_otherwise(site, a, tmp_path):
    settings = tmp_path / "warmside.toml"
    settings.write_text(
        f'# 설정\r\nmemory = "1 MiB"\r\nredis = "for the server"\r\n[sidecar]\r\nserver = ["{site.first.address}"]\r\n'
        f'run-dir = "{site.folder}/from-file"\r\nhttp = "{ANY_PORT}"\r\nmemory_entries = 5\r\ndisk = 0\r\n',
        encoding="utf-16",
    )
    given = {"config": settings, "memory_entries": 7, "server_port": "tcp://from-kubernetes:7400"}
    sidecar = Service("sidecar", given, tmp_path / "log")
    try:
        sidecar.wait_until_ready()
        stats = printed_json(warmside("stats", "--json", "-a", site.folder / "from-file"))
        assert (stats["max_bytes"], stats["max_size"], list(stats["tiers"])) == (1 << 20, 7, ["memory", "redis"])
    finally:
        sidecar.stop()
    settings.write_text("memroy = 1")
    assert "did you mean 'memory'" in complaint(warmside("sidecar", "--config", settings), 2)
