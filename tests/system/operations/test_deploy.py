"""deploy/, as far as it can be tried without a container engine."""

import json
import os
import re
import sys
from contextlib import closing
from pathlib import Path

import pytest
import redis
import typer

from tests.support import deployments
from tests.support.command import SCRIPTS, output, run
from tests.support.deployments import DEPLOY, SECRET
from tests.support.fleet import ANY_PORT, Node
from tests.support.samba import program
from tests.support.waiting import until
from warmside_cli.local.child import Child, free_port
from warmside_cli.main import build_app
from warmside_common.process.lifecycle import DRAIN_SECONDS
from warmside_server.access.authentication import Authentication

pytestmark = pytest.mark.deployments
APP = build_app()
COMMANDS = typer.main.get_command(APP).commands
OVERLAYS = ("daemonset", "native-sidecar")
SECRETS = {"redis-url": "redis://redis", "postgres-url": "postgresql://db", "token": SECRET, "origin-password": SECRET}
WAYS = {
    "compose": deployments.compose,
    "systemd": deployments.systemd,
    **{overlay: lambda overlay=overlay: deployments.kubernetes(overlay) for overlay in OVERLAYS},
}


class Machine:
    """Stands in for the file system, the groups and the secrets that a deployment would have."""

    def __init__(self, root):
        self._root = root

    def settle(self, text):
        text = re.sub(r'(group ?= ?"?)(10001|warmside-apps)|^10001$', rf"\g<1>{os.getegid()}", text)
        return re.sub(r"/(etc|run|var/cache)/warmside[\w/.-]*", self._place, text)

    def _place(self, found):
        path = Path(f"{self._root}{found[0]}")
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.name == "warmside.toml":
            path.write_text(self.settle((DEPLOY / "warmside.toml").read_text()))
        elif path.name in SECRETS:
            path.write_text(SECRETS[path.name])
        return str(path)


def settings_of(arguments, variables, monkeypatch):
    """What the real command makes of them."""
    name, *flags = arguments
    known = {parameter.envvar for parameter in COMMANDS[name].params} | set(deployments.image_variables())
    assert {variable for variable in variables if variable.startswith("WARMSIDE_")} <= known
    with monkeypatch.context() as patch:
        for variable, value in variables.items():
            patch.setenv(variable, value)
        if name not in ("server", "sidecar"):
            COMMANDS[name].make_context(name, flags)
            return None
        patch.setattr(f"warmside_{name}.doctor.examine", lambda settings: settings)
        APP(arguments, standalone_mode=False, obj=(found := []))
    return found[0]


@pytest.mark.parametrize("way", WAYS)
def test_each_process_starts_with_its_arguments_and_passes_its_probes(way, fleet, monkeypatch):
    nodes = {}
    for number, process in enumerate(sorted(WAYS[way](), key=lambda process: process.arguments)):
        machine = Machine(fleet.folder / str(number))
        role, *flags = map(machine.settle, process.arguments)
        variables = {name: machine.settle(value) for name, value in process.variables.items()}
        if not (settings := settings_of([role, *flags], variables, monkeypatch)):
            continue
        if role == "server":
            Authentication(
                settings.access, settings.listen, settings.http
            )  # It refuses an open listener with no authentication.
            address = f"127.0.0.1:{free_port()}"
            own = {"redis": fleet.valkey.url, "postgres": fleet.postgres_url, "origin": fleet.origin}
            own |= {"listen": address, "advertise": address}
            variables.pop("WARMSIDE_ORIGIN_PASSWORD", None)  # A folder stands in for its NAS.
        else:
            own = {"server": address, "memory": "8MiB"}
            for folder in (settings.run_dir, settings.disk_dir):
                assert process.mounts is None or str(folder) in map(machine.settle, process.mounts)
        flags += [f"--{flag}={value}" for flag, value in (own | {"http": ANY_PORT}).items()]
        command, log = [SCRIPTS / "warmside", role, *flags], fleet.folder / f"{number}.log"
        node = nodes[role] = Node(fleet, role, {}, log)
        node.child = Child(role, command, log, environment=variables, announces=True)
        fleet.stack.callback(node.child.stop)
        node.child.addresses = dict(re.findall(r"(http)=(\S+)", node.child.announcement()))
        node.address = getattr(settings, "run_dir", None)
        for probed, path in process.probes:
            assert int(probed) == settings.http.port
            until(lambda node=node, path=path: node.http(path)[0] == 200)
    until(lambda: nodes["sidecar"].client().set("k", "v"))
    assert len(json.loads(nodes["server"].http("/status.json", SECRET)[1])["hosts"]) >= 1
    assert nodes["server"].http("/status.json")[0] == 401


def test_a_process_that_waits_for_the_others_is_alive_but_not_ready(fleet):
    closed = fleet.proxy(fleet.postgres.port)
    closed.refusing = True
    server = fleet.launch_server(postgres=fleet.postgres_url_through(closed), http=f"127.0.0.1:{free_port()}")
    sidecar = fleet.sidecar([], server=closed.address)

    def probes(node):
        try:
            return node.http("/healthz")[0], node.http("/readyz")[0]
        except OSError:
            return None

    assert [until(lambda node=node: probes(node)) for node in (server, sidecar)] == [(200, 503)] * 2
    until(lambda: json.loads(server.http("/health")[1]) == {"redis": "up", "postgres": "down", "origin": "up"})


def test_what_is_commented_out_in_the_settings_file_is_right_too(tmp_path, monkeypatch):
    machine = Machine(tmp_path)
    plain = machine.settle((DEPLOY / "warmside.toml").read_text())
    whole = re.sub(r"^# ([a-z-]+ = )", r"\1", plain, flags=re.MULTILINE)
    assert whole.count("\n# ") < plain.count("\n# ") - 10
    (tmp_path / "all.toml").write_text(whole)
    server, sidecar = (
        settings_of([role, f"--config={tmp_path}/all.toml"], {}, monkeypatch) for role in ("server", "sidecar")
    )
    assert (server.media.hot_window, sidecar.disk) == (7 * 86400, 10**10)


@pytest.mark.parametrize(
    "name",
    [
        "systemd/warmside-server.service",
        "systemd/warmside-sidecar.service",
        "compose/compose.yaml",
        "kubernetes/base/server.yaml",
        "kubernetes/daemonset/sidecar.yaml",
        "kubernetes/native-sidecar/app.yaml",
    ],
)
def test_a_stop_has_time_to_drain_both_http_and_grpc_and_to_clean_up(name):
    setting = r"(?:TimeoutStopSec=|stop_grace_period: |terminationGracePeriodSeconds: )(\d+)"
    [seconds] = re.findall(setting, (DEPLOY / name).read_text())
    assert int(seconds) >= 2 * DRAIN_SECONDS + 15


def test_the_schemas(tmp_path):
    output(run(SCRIPTS / "check-jsonschema", "--builtin-schema=vendor.compose-spec", DEPLOY / "compose/compose.yaml"))
    for overlay in OVERLAYS:
        (tmp_path / "all.yaml").write_text(deployments.kustomized(overlay))
        assert output(run(SCRIPTS / "kubernetes-validate", "--strict", tmp_path / "all.yaml")).count("passed") == 6


def test_the_systemd_units(tmp_path):
    for unit in (DEPLOY / "systemd").glob("*.service"):
        (tmp_path / unit.name).write_text(unit.read_text().replace("/opt/warmside/bin", str(SCRIPTS)))
        result = run(program("systemd-analyze"), "verify", tmp_path / unit.name)
        assert (result.returncode, result.stdout, result.stderr) == (0, b"", b"")
    output(run(program("systemd-sysusers"), "--dry-run", f"--root={tmp_path}", DEPLOY / "systemd/warmside.sysusers"))


def test_composes_redis_and_samba_take_their_settings(tmp_path):
    service, port = deployments.compose_services()["redis"], free_port()
    program("redis-server")
    command = [
        *service["entrypoint"],
        *service["command"],
        "--bind",
        "127.0.0.1",
        "--port",
        str(port),
        "--dir",
        tmp_path,
    ]
    child = Child("Redis", [program(command[0]), *command[1:]], tmp_path / "log", environment=service["environment"])
    try:
        child.wait_until(lambda: "Ready to accept" in child.output())
        with closing(redis.Redis("127.0.0.1", port, password=SECRET)) as client:
            expected = {"maxmemory": str(2 << 30), "maxmemory-policy": "allkeys-lru", "save": "3600 1"}
            assert client.config_get(*expected) == expected
    finally:
        child.kill()
    checked = run(program("testparm"), "--suppress-prompt", DEPLOY / "compose/samba/smb.conf")
    assert "[media]" in output(checked)
    assert b"nknown parameter" not in checked.stderr


def test_the_image_is_built_from_all_that_the_wheel_needs_and_runs_as_no_root(tmp_path):
    for line in (DEPLOY / "Dockerfile.dockerignore").read_text().splitlines():
        if line.startswith("!"):
            output(run("cp", "-r", "--parents", line[1:], tmp_path, cwd=DEPLOY.parent))
    output(run(sys.executable, "-m", "hatchling", "build", "-t", "wheel", cwd=tmp_path))
    assert (tmp_path / "constraints.txt").exists()
    assert re.findall(r"^USER (.*)", (DEPLOY / "Dockerfile").read_text(), re.MULTILINE) == ["10001:10001"]
