"""Apps with the last release's clients, on the present daemons."""

import re
import shutil
import sys
from pathlib import Path

import pytest

from tests.support.command import output, run

pytestmark = pytest.mark.timeout(600)


def examples_in(readme, language):
    return re.findall(rf"```{language}\n(.*?)```", readme.read_text(), re.DOTALL)


@pytest.fixture
def host(fleet):
    (fleet.origin / "film.mp4").write_bytes(b"0123456789")
    return fleet.sidecar(fleet.server(lease=10))


def test_an_app_uses_each_service_through_sidecars_and_servers(fleet, last):
    servers = fleet.servers({}, {}, lease=10)
    addresses = [node.address for node in (*fleet.sidecars(*servers), *servers)]
    for at in range(len(addresses)):
        turned = addresses[at:] + addresses[:at]
        assert output(run(last, Path(__file__).with_name("app.py"), f"app-{at}", *turned)) == "passed\n"


def test_the_example_in_its_readme_and_then_the_same_on_the_present_client(host, last, last_source, tmp_path):
    (tmp_path / "app.py").write_text(examples_in(last_source / "README.md", "python")[0])
    for python in (last, sys.executable, last):
        printed = output(run(python, tmp_path / "app.py", env={"WARMSIDE_ADDRESS": host.address}))
        assert printed == "a costly answer to why?\n{'name': 'Ada'}\nmemory\n10\n"
    assert host.client().stats().computations == 1


def test_it_reads_what_only_the_present_client_writes(host, last):
    cache = host.client("durable")
    cache.set("forever", 1)
    cache.memoize(key=lambda: "memoized")(lambda: 2)()
    program = """
import warmside
cache = warmside.Client(namespace="durable")
print([(entry.value, entry.source) for entry in cache.get_entries(["forever", "memoized"]).values()])
print(len([entry.to_envelope() for entry in cache.iter_entries()]), len(cache.namespaces.list()))"""
    printed = output(run(last, "-c", program, env={"WARMSIDE_ADDRESS": host.address}))
    assert printed == "[(1, 'memory'), (2, 'memory')]\n2 2\n"


def test_the_example_in_its_go_readme(host, last_source, tmp_path):
    readme = last_source / "clients/go/README.md"
    (tmp_path / "main.go").write_text(examples_in(readme, "go")[0])
    settings = {"WARMSIDE_ADDRESS": host.address, "WARMSIDE_CHECKOUT": last_source, "CGO_ENABLED": 0}
    printed = output(run("sh", "-ec", examples_in(readme, "sh")[0], env=settings, cwd=tmp_path, seconds=500))
    assert printed == "Ada\na costly answer\n0123"


def test_the_example_in_its_node_readme(host, last_source, tmp_path):
    for folder in ("protos", "clients/node"):
        shutil.copytree(last_source / folder, tmp_path / folder)
    shutil.copy(last_source / "buf.yaml", tmp_path)
    package = tmp_path / "clients/node"
    output(run("sh", "-ec", "npm ci --ignore-scripts --no-audit --no-fund; npm run build", cwd=package, seconds=500))
    (package / "app.mjs").write_text(examples_in(package / "README.md", "js")[0])
    printed = output(run("node", package / "app.mjs", env={"WARMSIDE_ADDRESS": host.address}))
    assert re.fullmatch(r"\{ name: 'Ada' \}\na costly answer\n\d+n\n2345\n", printed)
